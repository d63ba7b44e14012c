"""Entries that sink too far for multiplicative updates to raise them soon: a floor, and revival."""

from typing import NamedTuple

from ...backends import Array, Blocks
from ...backends.decisions import Condition, negated, select
from ...divergence import Divergence
from ..updates.contributions import Contributions, growth_of
from ..updates.rule import Rule
from ..updates.step import Step, balanced
from .stepper import Stepper

_FLOOR_SHARE = 1e-3  # of the mean contribution in an entry's row
_FLOOR_ITERATIONS, _SLOW_GAIN = 150, 1e-5
_FIRST_SHARE = 1e-2  # of the mean contribution in an entry's row
_LEAST_GROWTH = 1e-3  # of Num/Den over 1; less is lost in rounding, or would take too long


class EarlyFloor(NamedTuple):
    """In the first iterations no entry sinks, since it may yet find its use."""

    is_on: Condition

    @property
    def share(self) -> float:
        """The level below which no entry sinks."""
        return select(self.is_on, _FLOOR_SHARE, 0.0)

    def at(self, number: int) -> "EarlyFloor":
        return EarlyFloor(self.is_on & (number < _FLOOR_ITERATIONS))

    def lets_go(self, gain: float, objective: float, stalled: Condition) -> Condition:
        return self.is_on & (stalled | (gain <= _SLOW_GAIN * objective))

    def unless(self, released: Condition) -> "EarlyFloor":
        return EarlyFloor(self.is_on & negated(released))


class Revival(NamedTuple):
    share: float = _FIRST_SHARE

    def tried(self, stepper: Stepper, before: Blocks, plain: Step) -> tuple[float, Blocks]:
        """Where a `plain` step from `before` led, revived, and what that should gain."""
        data, rule, updated = stepper.data, stepper.rule, plain.unbalanced or plain.proposal
        share = data.divergence.backend.floats(self.share)
        gain, revived = stepper.engine.compile(growth)(
            data.divergence, rule, before, updated, plain.denominators, share
        )
        return float(gain), balanced(data, rule, tuple(map(data.arranged, revived)))

    def lowered(self, was_too_high: Condition) -> "Revival":
        return Revival(select(was_too_high, self.share / 10, self.share))


class Growth(NamedTuple):
    gain: Array  # in the objective, to first order
    revived: Blocks


def growth(
    divergence: Divergence,
    rule: Rule,
    reference: Blocks,
    updated: Blocks,
    denominators: dict[int, Array],
    share: Array,
) -> Growth:
    """Raise the entries that want to grow to `share` of their row's mean contribution.

    Below that an entry can need hundreds of iterations before the loss shows anything.
    """
    xp, gain, revived = divergence.backend.xp, 0.0, list(updated)
    for k, denominator in denominators.items():
        block = updated[k]
        gamma = divergence.gamma(rule.has_ridge(k))
        level = Contributions(divergence, rule, k, block, denominator).level(share)
        excess = growth_of(divergence, rule, k, block, reference[k])
        excess = divergence.backend.raise_to(excess, 1 / gamma) - 1
        revived[k] = xp.where(excess > _LEAST_GROWTH, xp.maximum(level, block), block)
        del level  # a block may be as large as the data
        gain += xp.sum(xp.where(revived[k] > block, (revived[k] - block) * denominator * excess, 0))
    return Growth(gain, tuple(revived))
