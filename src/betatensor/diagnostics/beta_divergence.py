"""The divergence of one array from another."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends.numpy import NumpyBackend
from ..checks import positive_number
from ..divergence import Divergence, checked_beta
from ..inputs.listing import listing_of
from ..inputs.source import Source, values_at
from ..inputs.survey import survey_dense
from ..layouts.local import LocalData
from ..sparse_tensor import SparseTensor


def beta_divergence(x: Any, y: Any, beta: float | str, *, alpha: float = 1.0) -> float:
    """Return the β-divergence of data `x` from a model `y`, summed over the cells in float64.

    With `alpha`, it is the αβ-divergence. Missing cells of `x` are left out, and labelled arrays
    are aligned by label. The result is infinite if `x` has a zero and β ≤ 0, or if `y` is zero
    where `x` is positive and β ≤ α. Negative cells are allowed only with α = 1 and β = 2.
    """
    beta, alpha = checked_beta("beta", beta), positive_number("alpha", alpha)
    divergence = Divergence(beta, NumpyBackend("float64"), alpha)
    data, model = _cells_to_compare(
        Source.of(x).on_host(), Source.of(y).on_host(), divergence.p_is_data
    )
    try:
        np.broadcast_shapes(data.shape, model.shape)
    except ValueError:
        message = f"x has shape {data.shape} and y {model.shape}; they must match."
        raise ValueError(message) from None
    chunks = np.nditer(
        [data, model],
        flags=["external_loop", "buffered", "zerosize_ok"],
        op_dtypes=[np.float64] * 2,
        casting="same_kind",
        buffersize=divergence.backend.tile_cells,
    )
    with chunks, np.errstate(all="ignore"):
        return math.fsum(_chunk_loss(divergence, *chunk) for chunk in chunks)


def _cells_to_compare(x: Source, y: Source, signed: bool) -> tuple[NDArray[Any], NDArray[Any]]:
    if x.axes and y.axes and len(y.axes) <= len(x.axes):
        y = y.lined_up("y", "x", x.axes)
    elif y.axes:
        x = x.lined_up("x", "y", y.axes)
    if not isinstance(x.mask, SparseTensor) or x.shape != y.shape or y.is_sharded:
        return _checked("x", x, signed), _checked("y", y, signed)

    # Only the listed cells of x are observed, so neither side is made dense.
    for name, source in (("x", x), ("y", y)):
        LocalData(source, "auto").survey.refuse_faults(name, signed)
    observed = listing_of(x)
    model = values_at(y.values, observed.coords)
    if y.mask is not None:
        model = np.where(values_at(y.mask, observed.coords), model, np.nan)
    return observed.values, model


def _checked(name: str, source: Source, signed: bool) -> NDArray[Any]:
    source = source.densified()
    values = source.values if source.mask is None else np.where(source.mask, source.values, np.nan)
    values = np.atleast_1d(np.asarray(values))
    survey_dense(Source(values)).refuse_faults(name, signed)
    return values


def _chunk_loss(divergence: Divergence, x: NDArray[Any], y: NDArray[Any]) -> float:
    if np.any(np.isnan(y) & ~np.isnan(x)):
        raise ValueError("y has NaN cells where x is observed. Fill them, or make x NaN there too.")
    if divergence.p_is_data:
        # It depends on the gap alone, so that is measured from 0.
        x, y = np.abs(x - y), np.zeros_like(y)
    alpha, beta, uncovered = divergence.alpha, divergence.beta, x[(y == 0) & (x > 0)]
    if (beta <= 0 and (x == 0).any()) or (beta <= alpha and uncovered.size):
        return math.inf
    loss = float(np.sum(uncovered**beta) / (beta * (beta - alpha))) if uncovered.size else 0.0
    regular = (y > 0) & ~np.isnan(x)
    if regular.any():
        # Each cell in its own unit, so that no range of magnitudes can overflow or round away.
        x, y = x[regular], y[regular]
        unit = np.maximum(x, y)
        y = np.maximum(y / unit, divergence.offset)
        powered = divergence.powered(x / unit, y, unit**beta, with_loss=True)
        loss += max(float(powered.loss), 0.0) / alpha
    return loss
