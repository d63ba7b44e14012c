"""Lowering a quadratic, z·H·z/2 − linear·z, over the entries of one block and above a bound."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ...backends import Array, Backend
from ...backends.operations import Sweeps
from ...divergence import Divergence
from ...model.costs import CORE_STEPS
from ..shapes import factors
from ..shapes.constraint import Constraint


class Limits(NamedTuple):
    lowest: Array
    highest: Array  # one number
    fixed: Array | None  # 1 at the entries that are fixed


def swept_factor(
    divergence: Divergence,
    factor: Array,
    linear: Array,
    hessians: Array,
    limits: Limits,
    sweeps: int,
) -> Array:
    """Minimise over one column at a time, in all rows at once.

    `hessians` is rank × rank × rows, and its last length is 1 if all rows share one.
    """
    backend, xp, rank = divergence.backend, divergence.backend.xp, factor.shape[1]
    hessians = backend.compact(hessians, (rank * rank, hessians.shape[2]))
    step_sizes = 1.0 / (hessians[:: rank + 1, :] + divergence.tiny**0.8)
    if limits.fixed is not None:
        step_sizes = step_sizes * (1 - limits.fixed.mT)
    hessians = xp.reshape(hessians, (rank, rank, -1))
    arrays = factor.mT, hessians, linear.mT, step_sizes, limits.lowest.mT, limits.highest
    return backend.swept_columns(Sweeps(_best_column, sweeps, *arrays)).mT


def in_its_shape(backend: Backend, constraint: Constraint, factor: Array, limits: Limits) -> Array:
    """A feasible factor near one that momentum has pushed."""
    bounds = factors.bounds(factor, limits.fixed, limits.lowest, limits.highest, backend.xp)
    return backend.on_host(functools.partial(factors.projected, constraint), factor, *bounds)


def _best_column(
    xp: Any,
    column: Array,
    curved: Array,
    linear: Array,
    step_size: Array,
    lowest: Array,
    highest: Array,
) -> Array:
    return xp.minimum(xp.maximum(column + step_size * (linear - curved), lowest), highest)


def descended_core(
    divergence: Divergence,
    core: Array,
    linear: Array,
    curved: Callable[[Array], Array],
    limits: Limits,
    even: Array,
) -> Array:
    """Accelerated projected gradient steps, and an exact line search, since those may overshoot.

    `curved` multiplies by the Hessian. `even` is a core whose entries all weigh about alike.
    """
    backend, xp, tiny = divergence.backend, divergence.backend.xp, divergence.tiny
    downhill, least_move = linear - curved(core), limits.lowest - core
    step_sizes = even / (curved(even) + tiny)  # Lee and Seung's diagonal bound on the curvature
    step_sizes = step_sizes if limits.fixed is None else step_sizes * (1 - limits.fixed)

    def advance(turn: Any, moves: tuple[Array, Array]) -> tuple[Array, Array]:
        before, ahead = moves
        move = xp.maximum(ahead + step_sizes * (downhill - curved(ahead)), least_move)
        return move, xp.astype(move + turn / (turn + 3) * (move - before), move.dtype, copy=False)

    none = xp.zeros_like(core)
    move = backend.repeat(CORE_STEPS, advance, (none, none))[0]
    share = xp.clip(xp.sum(move * downhill) / (xp.sum(move * curved(move)) + tiny), 0.0, 1.0)
    return xp.maximum(core + share * move, limits.lowest)
