"""Between the user's scale and the solver's, where every block is near 1 and so is the data."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..backends import Array, Blocks
from ..model import Model
from ..model.einsum import without
from ..solver.updates.penalty import Penalty
from ..solver.updates.scales import Scales
from .blocks import HOST, HostBlocks, even_shares
from .problem import Problem
from .shapes import feasible
from .task import Task

_BALANCING_STEPS = 10  # one is exact for CP, unless a block has both penalties
_UNEVEN = 8  # binary digits between two columns, below which they are left as they are
_OUT_OF_RANGE = "At the scale of x, the penalties overflow {}. Lower them, or rescale x."


class Scaling:
    """It multiplies by powers of two, which change no digit. It holds no block that is free."""

    def __init__(self, problem: Problem, task: Task) -> None:
        self._problem, self._task, self._backend = problem, task, problem.engine.backend
        self.penalty: Penalty | None = None  # on the solver's blocks, in the unit of its loss
        self.fixed = tuple(self._backend.floats(mask) if mask.ndim else None for mask in task.fixed)

    def for_the_solver(self, start: HostBlocks, eps: float) -> Blocks:
        """Its first call decides the scales."""
        task, floats = self._task, self._backend.floats
        start, kept = feasible(task, start), task.having("simplex")  # those keep their scale
        self._given = {k: floats(start[k]) for k, mask in enumerate(task.fixed) if mask.any()}
        if task.strengths:
            penalty = _penalty_for(task, start)
            start = _balanced(penalty, _without_zeros(start, task, eps))
            kept += penalty.scales.at_unit_length
        self._by_column = _column_exponents(task, start, kept)
        start = list(map(_divided, start, self._by_column))
        self._by_block = _block_exponents(start, self._problem.unit, kept)
        start = _without_zeros(list(map(_divided, start, self._by_block)), task, eps)
        if task.strengths:
            self.penalty = self._in_solver_units(penalty)
        return tuple(map(floats, start))

    def for_the_user(self, blocks: Blocks) -> list[Array]:
        xp, restored = self._backend.xp, []
        for k, block in enumerate(blocks):
            with np.errstate(over="ignore"):
                block = block * 2.0 ** self._by_block[k]
                block = block if (factors := self._factors[k]) is None else block * factors
            if (fixed := self.fixed[k]) is not None:
                block = xp.where(fixed > 0, self._given[k], block)
            restored.append(block if k in self._task.free else self._given[k])
        return restored

    @functools.cached_property
    def _factors(self) -> list[Array | None]:
        """The scales of the columns, and 0 for a slice of which nothing is observed."""
        model, factors = self._task.model, [2.0**exponents for exponents in self._by_column]
        for mode, slices in self._problem.survey.empty_slices(model.shape).items():
            is_observed = np.isin(np.arange(model.shape[mode]), slices, invert=True)
            for k in itertools.filterfalse(self._task.is_shaped, model.holders(mode)):
                factors[k] = factors[k] * _along(model, k, model.modes[mode], is_observed)
        return [self._backend.floats(scales) if np.ndim(scales) else None for scales in factors]

    def _in_solver_units(self, penalty: Penalty) -> Penalty:
        floats, divergence = self._backend.floats, self._problem.layout.divergence

        def converted(exponents: Any, strength: Any, degree: int) -> Array:
            with np.errstate(all="ignore"):
                strength = np.ldexp(strength, degree * exponents) / self._problem.true_loss(1.0)
            if not np.max(strength) < divergence.tiny**-0.7:
                raise ValueError(_OUT_OF_RANGE.format(self._backend.precision))
            return floats(strength)

        strengths = tuple(
            given.converted(functools.partial(converted, self._by_block[k] + self._by_column[k]))
            for k, given in enumerate(penalty.strengths)
        )
        fixed = tuple(None if mask is None else floats(mask) for mask in penalty.fixed)
        return Penalty(self._backend, penalty.scales, strengths, fixed)


def _penalty_for(task: Task, start: HostBlocks) -> Penalty:
    positive = [mask & (block != 0) for mask, block in zip(task.fixed, start, strict=True)]
    fixed = tuple(
        mask.astype(float) if k in task.free and mask.any() else None
        for k, mask in enumerate(positive)
    )
    # A block that can take any scale is the better one to receive it.
    scalable = [k for k in task.free if k not in task.having("simplex")]
    penalised = [k for k in scalable if task.strengths[k].any]
    penalised.sort(key=lambda k: fixed[k] is not None)
    scales = Scales.of(task.model, scalable if penalised else [], penalised)
    return Penalty(HOST, scales, task.strengths, fixed)


def _balanced(penalty: Penalty, blocks: HostBlocks) -> HostBlocks:
    balanced = tuple(blocks)
    with np.errstate(all="ignore"):
        for _ in range(_BALANCING_STEPS):
            balanced = penalty.balanced(balanced)
    if not all(np.isfinite(block).all() and block.any() for block in balanced):
        raise ValueError(_OUT_OF_RANGE.format("float64"))
    return list(balanced)


def _without_zeros(blocks: HostBlocks, task: Task, eps: float) -> HostBlocks:
    lifted = list(blocks)
    for k in task.free:
        bound = eps * (blocks[k].max() or 1.0)
        # A fit's entries can sit somewhat under today's bound, and must resume unchanged.
        is_bounded = k not in task.having("signed") or not blocks[k].any()
        if is_bounded and blocks[k].min() < (least := bound / 2**16):
            lifted[k] = np.where((blocks[k] < least) & ~task.fixed[k], bound, blocks[k])
    return lifted


def _column_exponents(task: Task, blocks: HostBlocks, kept: Sequence[int]) -> list[Any]:
    """Bounds are set for a whole block, so its columns must not differ by their units.

    Each component's true size goes evenly to the blocks that are free.
    """
    model, exponents = task.model, list[Any]([0] * len(blocks))
    for index in without(model.indices_of(range(len(blocks))), model.modes):
        sizes = {}
        for k, term in enumerate(model.terms):
            if index in term and k not in kept:
                # Under a penalty, a column with a free entry has been given its scale already.
                counts = np.broadcast_to(task.fixed[k] | (not task.strengths), blocks[k].shape)
                sizes[k] = _column_sizes(
                    _divided(blocks[k], exponents[k]), counts, term.index(index)
                )
        if not any(size.any() for size in sizes.values()):
            continue
        takers = [k for k in sizes if k in task.free] or list(sizes)
        shares = dict(zip(takers, even_shares(sum(sizes.values()), len(takers)), strict=True))
        for k, size in sizes.items():
            if np.any(shift := _UNEVEN * (size - shares.get(k, 0))):
                exponents[k] = exponents[k] + _along(model, k, index, shift)
    return exponents


def _column_sizes(block: Any, counts: Any, axis: int) -> Any:
    """How many times `_UNEVEN` each column lies below the largest, as a negative number."""
    others = tuple(other for other in range(block.ndim) if other != axis)
    sums = np.abs(block).sum(others) * counts.all(others)
    digits = np.frexp(np.where(sums > 0, sums, sums.max()))[1]
    return -((digits.max() - digits) // _UNEVEN)


def _block_exponents(blocks: HostBlocks, unit: float, kept: Sequence[int]) -> list[int]:
    sizes = {
        k: math.frexp(max(b.max(), -b.min()))[1] for k, b in enumerate(blocks) if k not in kept
    }
    shares = even_shares(sum(sizes.values()) - round(math.log2(unit)), len(sizes))
    exponents = {k: size - share for (k, size), share in zip(sizes.items(), shares, strict=True)}
    return [exponents.get(k, 0) for k in range(len(blocks))]


def _divided(block: Any, exponents: Any) -> Any:
    return np.ldexp(block, -exponents) if np.ndim(exponents) or exponents else block


def _along(model: Model, k: int, index: str, values: Any) -> Any:
    """`values` over one index, shaped to broadcast to block `k`."""
    return values.reshape([-1 if other == index else 1 for other in model.terms[k]])
