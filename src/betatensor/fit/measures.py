"""Measures that need no fit: the divergence of two arrays, and the likeness of two CP models."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..backends.numpy import NumpyBackend
from ..divergence import Divergence, checked_beta
from ..intake.source import Source
from ..intake.survey import survey_dense
from .normalization import unit_columns


@np.errstate(all="ignore")
def beta_divergence(x: Any, y: Any, beta: float | str) -> float:
    """Return the β-divergence of data `x` from a model `y`, summed over the cells in float64.

    NaN cells of `x` are left out. The result is infinite where the divergence is: at a zero of
    `x` for β ≤ 0, and at a zero of `y` under a positive `x` for β ≤ 1.
    """
    divergence = Divergence(checked_beta("beta", beta), NumpyBackend("float64"))
    data, model = _nonnegative("x", x), _nonnegative("y", y)
    if np.isnan(model.min()):
        raise ValueError("y has NaN cells. Only x may have them, to mark a cell as unobserved.")
    try:
        shape = np.broadcast_shapes(data.shape, model.shape)
    except ValueError:
        raise ValueError(
            f"x has shape {data.shape} and y {model.shape}; they must match."
        ) from None
    with np.nditer(
        [np.broadcast_to(data, shape), np.broadcast_to(model, shape)],
        flags=["external_loop", "buffered"],
        op_dtypes=[np.float64] * 2,
        casting="same_kind",
        buffersize=divergence.backend.tile_cells,
    ) as chunks:
        return math.fsum(_chunk_loss(divergence, *chunk) for chunk in chunks)


def _nonnegative(name: str, array: Any) -> NDArray[Any]:
    source = Source.of(array).densified()
    values = source.values if source.mask is None else np.where(source.mask, source.values, np.nan)
    values = np.atleast_1d(np.asarray(values))
    survey_dense(Source(values)).refuse_faults(name)
    return values


def _chunk_loss(divergence: Divergence, x: NDArray[Any], y: NDArray[Any]) -> float:
    beta, uncovered = divergence.beta, x[(y == 0) & (x > 0)]
    if (beta <= 0 and (x == 0).any()) or (beta <= 1 and uncovered.size):
        return math.inf
    loss = float(np.sum(uncovered**beta) / (beta * (beta - 1))) if uncovered.size else 0.0
    regular = (y > 0) & ~np.isnan(x)
    if regular.any():
        # Each cell in its own unit, so that no range of magnitudes can overflow or round away.
        x, y = x[regular], y[regular]
        unit = np.maximum(x, y)
        y = np.maximum(y / unit, divergence.offset)
        loss += max(float(divergence.powered(x / unit, y, unit**beta, with_loss=True).loss), 0.0)
    return loss


def match_score(a: Any, b: Any) -> float:
    """Return the similarity of two CP models, from 0 to 1, whatever their order and scale.

    Two components score the product, over the modes, of the cosines between their columns. The
    result is the mean under the best pairing; a component left without a partner scores 0.

    Parameters
    ----------
    a, b
        Each a CP `Fit`, a TensorLy CP tensor, or a list of factors.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    first, second = _directions("a", a), _directions("b", b)
    shapes = [tuple(map(len, factors)) for factors in (first, second)]
    if shapes[0] != shapes[1]:
        raise ValueError(f"a models shape {shapes[0]} and b {shapes[1]}; they must match.")
    scores = np.prod([u.T @ v for u, v in zip(first, second, strict=True)], axis=0)
    paired = scores[linear_sum_assignment(scores, maximize=True)]
    return float(np.clip(paired.sum() / max(scores.shape), 0, 1))


def _directions(name: str, model: Any) -> list[NDArray[np.float64]]:
    parts = getattr(model, "factors", model)
    if isinstance(parts, tuple) and len(parts) == 2 and isinstance(parts[1], list):
        parts = parts[1]  # TensorLy's (weights, factors)
    if not isinstance(parts, list | tuple):
        raise TypeError(
            f"{name} must be a CP Fit or a list of factors, not {type(model).__name__}."
        )
    factors = [np.abs(to_numpy(part), dtype=np.float64) for part in parts]
    has_core = getattr(model, "core", None) is not None
    if has_core or {f.ndim for f in factors} != {2} or len({f.shape[1] for f in factors}) != 1:
        raise ValueError(f"{name} must be a CP model: one matrix per mode, all of one rank.")
    columns = [unit_columns(factor)[0] for factor in factors]
    return [factor / np.linalg.norm(factor, axis=0) for factor in columns]
