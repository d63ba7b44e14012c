"""One iteration as a pure function, which JAX can compile: a sweep, and its extrapolation."""

from typing import Any, NamedTuple

from ...backends import Array, Blocks
from ...layouts.base import Layout
from ...model.contraction import Memo
from .contributions import Contributions, growth_of, lower_bound, unless_fixed
from .extrapolation import EXTRAPOLATIONS
from .multiplicative import Sweep, descend, sweep
from .newton import limits_for, newton_sweep
from .quadratic import in_its_shape
from .relaxation import RelaxationState, relaxed
from .rule import Rule

# For each block, what its extrapolation remembers: a RelaxationState, or else the block before.
Memories = tuple[Any, ...]


class StepScalars(NamedTuple):
    """What changes from one iteration to the next. None switches each off."""

    momentum: Array | None  # its weight
    early_floor: Array | None  # the share of its row's mean contribution below which no entry sinks
    energy: Array | None = None  # for HALS, the loss of a model of zeros


class Step(NamedTuple):
    loss: Array  # of the point that the step set out from
    proposal: Blocks  # the next point
    safe: Blocks  # a next point without momentum; but for Newton's, its objective cannot be higher
    memories: Memories
    denominators: dict[int, Array]
    unbalanced: Blocks | None = None  # with a penalty, the blocks as their updates left them


def fresh_memories(data: Layout, rule: Rule, point: Blocks) -> Memories:
    if not rule.relaxes:
        return point
    memories = (RelaxationState.fresh(data.divergence, block) for block in point)
    return tuple(memory if k in rule.free else None for k, memory in enumerate(memories))


def step(data: Layout, rule: Rule, point: Blocks, memories: Memories, scalars: StepScalars) -> Step:
    taken = _unbalanced_step(data, rule, point, memories, scalars)
    if rule.penalty is None:
        return taken
    proposal, safe = balanced(data, rule, taken.proposal), balanced(data, rule, taken.safe)
    return taken._replace(proposal=proposal, safe=safe, unbalanced=taken.proposal)


def balanced(data: Layout, rule: Rule, blocks: Blocks) -> Blocks:
    """The same model, with its scale where the penalty is least."""
    if rule.penalty is None:
        return blocks
    xp, scaled = data.divergence.backend.xp, list(rule.penalty.balanced(blocks))
    for k in rule.free:
        # A dead component would otherwise pass its shrinking on, until it underflows.
        if not rule.constraint_on(k).signed:
            scaled[k] = xp.maximum(scaled[k], lower_bound(data.divergence, rule, blocks[k]))
    return tuple(map(data.arranged, scaled))


def _unbalanced_step(
    data: Layout, rule: Rule, point: Blocks, memories: Memories, scalars: StepScalars
) -> Step:
    if rule.method == "bcomm" and rule.extrapolation in ("bmme", "log") and rule.free:
        return _pushing_before_each_block(data, rule, point, memories, scalars.momentum)
    if rule.is_quadratic and rule.free:
        swept = Sweep(*newton_sweep(data, rule, point, scalars.energy), denominators={})
    else:
        swept = sweep(data, rule, point, scalars.early_floor)
    if rule.relaxes:
        proposal, memories = _relaxed(data, rule, point, swept, memories, scalars)
    else:
        proposal = _pushed(data, rule, swept.blocks, memories, rule.free, scalars.momentum)
        memories = swept.blocks
    return Step(swept.loss, proposal, swept.blocks, memories, swept.denominators)


def _relaxed(
    data: Layout, rule: Rule, point: Blocks, swept: Sweep, memories: Memories, scalars: StepScalars
) -> tuple[Blocks, Memories]:
    divergence, xp = data.divergence, data.divergence.backend.xp

    def block_and_memory(k: int) -> tuple[Array, Any]:
        block = swept.blocks[k]
        if k not in swept.denominators:
            return block, memories[k]
        contributions = Contributions(divergence, rule, k, block, swept.denominators[k])
        growth = growth_of(divergence, rule, k, block, point[k])
        pushed, memory = relaxed(
            divergence, block, growth, contributions, memories[k], scalars.momentum
        )
        pushed = unless_fixed(divergence, rule, k, pushed, block)
        lowest = lower_bound(divergence, rule, block, contributions, scalars.early_floor)
        return data.arranged(xp.maximum(pushed, lowest)), memory

    blocks, memories = zip(*map(block_and_memory, range(len(point))), strict=True)
    return blocks, memories


def _pushed(
    data: Layout,
    rule: Rule,
    blocks: Blocks,
    before: Blocks,
    which: tuple[int, ...],
    momentum: Array | None,
) -> Blocks:
    if momentum is None:
        return blocks
    push, xp = EXTRAPOLATIONS[rule.extrapolation], data.divergence.backend.xp
    pushed = list(blocks)
    for k in which:
        limits, constraint = limits_for(data.divergence, rule, k, blocks[k]), rule.constraint_on(k)
        moved = xp.maximum(push(xp, blocks[k], before[k], momentum), limits.lowest)
        pushed[k] = unless_fixed(data.divergence, rule, k, moved, blocks[k])
        if constraint.joins_entries:
            pushed[k] = in_its_shape(data.divergence.backend, constraint, pushed[k], limits)
    return tuple(pushed)


def _pushing_before_each_block(
    data: Layout, rule: Rule, point: Blocks, before: Blocks, momentum: Array | None
) -> Step:
    """B-CoMM as the paper extrapolates it. In `point`, the first block is pushed already."""
    first, memo = rule.free[:1], Memo()
    loss, safe, denominators = descend(data, rule, point, first, memo)
    updated = safe
    for k in rule.free[1:]:
        reference = _pushed(data, rule, updated, before, (k,), momentum)
        _, updated, more = descend(data, rule, reference, (k,), memo, with_loss=False)
        denominators |= more
    memories = tuple(updated[k] if k in first else block for k, block in enumerate(point))
    proposal = _pushed(data, rule, updated, before, first, momentum)
    return Step(loss, proposal, safe, memories, denominators)
