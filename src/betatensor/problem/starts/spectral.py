"""init="nndsvd": Boutsidis and Gallopoulos's start from singular vectors, mode by mode."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from ...backends import Array, backend_of, is_remote
from ...inputs.fibres import Unfolding
from ...inputs.source import Source
from ...model import Model
from ...sparse_tensor import SparseTensor, on_cells_of
from ..blocks import Floats, HostBlocks, scaled_to_mean

_SPARE_VECTORS, _POWER_STEPS = 5, 3
_FILL = 0.05  # of a column's mean, in place of its zeros
_TIE, _NEGLIGIBLE = 1e-4, 1e-10  # shares of a squared singular value, and of the largest


class _Unfolded(Protocol):
    rows: int

    def total(self, term: Callable[[Any], Array], columns: int) -> Floats: ...


def nndsvd_start(source: Source, model: Model, mean: float) -> HostBlocks:
    if model.kind == "einsum":
        raise ValueError(
            f"init='nndsvd' needs a CP or Tucker model, not {model.subscripts!r}. "
            "Leave init out for a random start."
        )
    blocks, has_ties = _factors(source, model, mean)
    if has_ties:
        blocks, _ = _factors(_tilted(source), model, mean)
    if model.core_block is not None:
        # As CP does, it pairs the modes' components by their order; other pairs can still grow.
        shape = model.block_shapes[model.core_block]
        core = np.full(shape, max(shape) / np.prod(shape))
        core[tuple(np.arange(max(shape)) % length for length in shape)] += 1
        blocks[model.core_block] = core
    return scaled_to_mean(model, [blocks[k] for k in sorted(blocks)], range(len(blocks)), mean)


def _factors(source: Source, model: Model, mean: float) -> tuple[dict[int, Floats], bool]:
    """The factors by position, and whether tied singular values left their pairing to chance."""
    factors, has_ties = {}, False
    for mode, k in enumerate(model.factor_blocks):
        unfolding, rank = _unfolded(source, mode, mean), model.block_shapes[k][1]
        squares, vectors = _leading_vectors(unfolding, rank)
        columns, weights = _nonnegative_parts(unfolding, vectors, rank)
        factors[k] = columns * weights ** (1 / len(model.shape))
        squares = squares[squares > _NEGLIGIBLE * squares[0]][: rank + 1]
        has_ties |= bool(np.any(squares[1:] > (1 - _TIE) * squares[:-1]))
    return factors, has_ties


def _tilted(source: Source) -> Source:
    """With each slice of the first mode rescaled a little, which breaks ties alike in all modes."""
    scales, values = np.random.default_rng(0).uniform(0.75, 1.25, source.shape[0]), source.values
    if isinstance(values, SparseTensor):
        return replace(
            source, values=on_cells_of(values, values.values * scales[values.coords[:, 0]])
        )
    slices = scales.astype(np.float32).reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(all="ignore"):
        tilted = values * (backend_of(values).adopt(slices) if is_remote(values) else slices)
    return replace(source, values=tilted)


def _unfolded(source: Source, mode: int, mean: float) -> _Unfolded:
    if not source.is_sharded:
        return Unfolding(source, mode, mean)
    from ...sharded.source import ShardedUnfolding  # imports Dask

    return ShardedUnfolding(source, mode, mean)


def _nonnegative_parts(unfolding: _Unfolded, vectors: Floats, rank: int) -> tuple[Floats, Floats]:
    """Of each singular pair, the sign that carries more: its column, and what it carries."""
    squares = unfolding.total(partial(_squares_by_sign, vectors), rank)
    parts = np.maximum(vectors, 0), np.maximum(-vectors, 0)
    sizes = np.array([np.linalg.norm(part, axis=0) for part in parts])
    carried = sizes * np.sqrt(squares)
    is_positive, weights = carried[0] >= carried[1], carried.max(axis=0)
    found = np.where(is_positive, *parts) / np.maximum(np.where(is_positive, *sizes), 1e-300)

    # Past the rank of the unfolding there are no vectors, but the components must still differ.
    usable = np.flatnonzero(weights > 1e-6 * weights.max())
    columns = np.random.default_rng(0).random((unfolding.rows, rank)) / np.sqrt(unfolding.rows)
    all_weights = np.full(rank, weights[usable].min(initial=weights.max() or 1.0) / 10)
    columns[:, usable], all_weights[usable] = found[:, usable], weights[usable]
    return np.maximum(columns, _FILL * columns.mean(axis=0)), all_weights


def _leading_vectors(unfolding: _Unfolded, count: int) -> tuple[Floats, Floats]:
    """The leading squared singular values, and the vectors of the first `count`.

    They come by subspace iteration from a fixed draw; exactly, if that costs no more.
    """
    width = count + _SPARE_VECTORS
    if unfolding.rows <= _POWER_STEPS * width:
        basis = np.eye(unfolding.rows)
    else:
        basis = np.random.default_rng(0).standard_normal((unfolding.rows, width))
        for _ in range(_POWER_STEPS):
            basis = unfolding.total(partial(_gram_times, basis), width)
            basis = np.linalg.qr(basis)[0]
    squares, rotation = np.linalg.eigh(unfolding.total(partial(_gram_within, basis), width))
    return squares[::-1], basis @ rotation[:, ::-1][:, :count]


def _projected(basis: Floats, piece: Any) -> Array:
    """On the piece's own device."""
    return piece.T @ backend_of(piece).floats(basis)


def _gram_times(basis: Floats, piece: Any) -> Array:
    return piece @ _projected(basis, piece)


def _gram_within(basis: Floats, piece: Any) -> Array:
    projected = _projected(basis, piece)
    return projected.T @ projected


def _squares_by_sign(vectors: Floats, piece: Any) -> Array:
    """The squared norms of the positive and the negative part of each right singular vector."""
    xp, right = backend_of(piece).xp, _projected(vectors, piece)
    return xp.stack([xp.sum(xp.clip(part, min=0.0) ** 2, axis=0) for part in (right, -right)])
