"""HALS for CP and Tucker at β = 2: least squares for one block, from Gram matrices.

A block's numerator is the data contracted with the other blocks, so no step here reads the data.
"""

import functools
import operator
from typing import Any

from ..backends import Array, Blocks
from ..divergence import Divergence
from ..model.contraction import Memo
from .masses import lower_bound
from .rule import Rule

_SWEEPS = 3  # over a factor's columns
_CORE_STEPS = 30
# A column whose partners have died would otherwise grow without bound, to make up for them.
_MOST_GROWTH = 10.0


def least_squares_update(
    divergence: Divergence, rule: Rule, blocks: Blocks, k: int, numerator: Array, memo: Memo
) -> Array:
    """A new block `k`, whose loss is no higher."""
    model, xp = rule.model, divergence.backend.xp
    grams = [
        None if j == k else memo.get(("gram", j), [blocks[j]], functools.partial(_gram, blocks[j]))
        for j in model.factor_blocks
    ]
    numerator = numerator + xp.zeros_like(blocks[k])  # it may be a number, or broadcast
    if k == model.core_block:
        return _core(divergence, rule, blocks[k], numerator, grams)
    if model.core_block is None:
        gram = functools.reduce(operator.mul, (gram for gram in grams if gram is not None))
    else:
        core, mode = blocks[model.core_block], model.factor_blocks.index(k)
        others = tuple(axis for axis in range(core.ndim) if axis != mode)
        gram = xp.tensordot(core, _times_grams(xp, core, grams), axes=(others, others))
    return _factor(divergence, rule, blocks[k], numerator, gram)


def _gram(factor: Array) -> Array:
    return factor.mT @ factor


def _times_grams(xp: Any, core: Array, grams: list[Array | None]) -> Array:
    """Multiply each mode by its matrix. Each product moves the first mode to the end."""
    product = core
    for length, gram in zip(core.shape, grams, strict=True):
        product = xp.reshape(product, (length, -1)).mT
        product = product if gram is None else product @ gram
    return xp.reshape(product, core.shape)


def _best_multiple(divergence: Divergence, block: Array, numerator: Array, curved: Array) -> Array:
    """The scale of `block` with the least loss. `curved` is its product with its Gram matrix."""
    xp, tiny = divergence.backend.xp, divergence.tiny
    scale = (xp.sum(block * numerator) + tiny) / (xp.sum(block * curved) + tiny)
    return xp.clip(scale, min=divergence.resolution)


def _factor(
    divergence: Divergence, rule: Rule, factor: Array, numerator: Array, gram: Array
) -> Array:
    """Minimise over one column at a time. Columns are held as rows, which are contiguous."""
    backend, xp, rank = divergence.backend, divergence.backend.xp, factor.shape[1]
    # From a start that is too large, the first columns would all fall to the bound.
    factor = factor * _best_multiple(divergence, factor, numerator, factor @ gram)
    diagonal = xp.linalg.diagonal(gram)[:, None] + divergence.tiny
    columns, wanted, lowest = (
        backend.compact(matrix.mT, matrix.mT.shape)
        for matrix in (factor, numerator, lower_bound(divergence, rule, factor))
    )
    wanted, coupling, highest = wanted / diagonal, gram / diagonal, _MOST_GROWTH * xp.max(factor)

    def update(turn: Any, columns: Array) -> Array:
        r = turn % rank
        best = columns[r, :] + (wanted[r, :] - coupling[r, :] @ columns)
        return backend.with_row(columns, r, xp.minimum(xp.maximum(best, lowest[r, :]), highest))

    return backend.repeat(_SWEEPS * rank, update, columns).mT


def _core(
    divergence: Divergence, rule: Rule, core: Array, numerator: Array, grams: list[Array | None]
) -> Array:
    """Accelerated projected gradient steps, and an exact line search, since those may overshoot."""
    backend, xp, tiny = divergence.backend, divergence.backend.xp, divergence.tiny

    def curved(tensor: Array) -> Array:
        return _times_grams(xp, tensor, grams)

    core = core * _best_multiple(divergence, core, numerator, curved(core))
    downhill, lowest = numerator - curved(core), lower_bound(divergence, rule, core)
    least_move = lowest - core
    # Lee and Seung's diagonal bound on the curvature, at a core whose components all weigh alike.
    sizes = [xp.sqrt(xp.linalg.diagonal(gram) + tiny) for gram in grams]
    even = 1 / (functools.reduce(lambda a, b: a[..., None] * b, sizes) + tiny**0.5)
    step_sizes = even / (curved(even) + tiny)

    def advance(turn: Any, moves: tuple[Array, Array]) -> tuple[Array, Array]:
        before, ahead = moves
        move = xp.maximum(ahead + step_sizes * (downhill - curved(ahead)), least_move)
        return move, xp.astype(move + turn / (turn + 3) * (move - before), move.dtype, copy=False)

    none = xp.zeros_like(core)
    move = backend.repeat(_CORE_STEPS, advance, (none, none))[0]
    share = xp.clip(xp.sum(move * downhill) / (xp.sum(move * curved(move)) + tiny), 0.0, 1.0)
    return xp.maximum(core + share * move, lowest)
