"""Choosing each next point, for the methods whose plain step cannot raise the objective."""

import enum
import math
from typing import NamedTuple

from ...backends import Blocks
from ...backends.decisions import Condition, negated, select, unlikely
from ...layouts.base import Layout
from ..updates.rule import Rule
from ..updates.step import Memories, Step, fresh_memories
from .acceptance import Point, judged
from .momentum import Momentum
from .reviving import EarlyFloor, Revival
from .stepper import Stepper
from .stopping import Stop

_HEAD_START = 4.0  # of the momentum, with over-relaxation


class _Origin(enum.IntEnum):
    SAFE = 0  # the start, or the fallback from a pushed or revived point
    PLAIN = 1  # a whole step without momentum: the only kind that can show convergence
    PUSHED = 2  # a step with momentum: it may have gone uphill, and it stalls at each turning point
    REVIVED = 3  # a stalled point, with its sunken entries raised: it may have gone uphill


class Descent(NamedTuple):
    best: Point
    point: Blocks  # the next to be judged
    memories: Memories
    momentum: Momentum
    early_floor: EarlyFloor
    origin: _Origin = _Origin.SAFE
    revival: Revival = Revival()
    from_best: Step | None = None  # the step that set out from the best point
    converged: Condition = False

    @classmethod
    def of(cls, data: Layout, rule: Rule, start: Blocks) -> "Descent":
        best, memories = Point(start, math.inf, math.inf), fresh_memories(data, rule, start)
        momentum = Momentum(_HEAD_START if rule.relaxes else 1.0)
        return cls(best, start, memories, momentum, EarlyFloor(rule.has_early_floor))

    def resumed(self) -> "Descent":
        return self._replace(origin=_Origin.SAFE, converged=False)

    def advanced(self, stepper: Stepper, stop: Stop, number: int) -> "Descent":
        """Judge the point and choose the next."""
        rule, origin, taken = stepper.rule, self.origin, None
        early_floor = self.early_floor.at(number)
        weight, momentum = self.momentum.next()
        weight = 0.0 if rule.extrapolation == "none" else weight
        if not unlikely(number >= stop.max_iter):
            taken = stepper.take(self.point, self.memories, weight, early_floor.share)
        point, is_trial = stepper.measured(self.point, taken), origin >= _Origin.PUSHED
        accepted, gain, best = judged(point, self.best, is_trial, number)

        # A stall says nothing of convergence while the early floor is on.
        stalled, revived = stop.is_small(gain, point.objective), None
        is_step = accepted & (origin > _Origin.SAFE)
        released = is_step & early_floor.lets_go(gain, point.objective, stalled)
        stalled, early_floor = stalled & negated(released), early_floor.unless(released)
        if unlikely(stalled & (origin == _Origin.PLAIN)):
            assert self.from_best is not None
            gain, revived = self.revival.tried(stepper, self.best.blocks, self.from_best)
            if stop.is_small(gain, point.objective):
                return self._replace(best=best, converged=True)
        if taken is None:
            return self._replace(best=best)

        revival = self.revival.lowered((origin == _Origin.REVIVED) & (stalled | negated(accepted)))
        origin = select(weight > 0, _Origin.PUSHED, _Origin.PLAIN)
        from_best = select(accepted, taken._replace(memories=()), self.from_best)
        assert from_best is not None
        onward = Descent(
            best, taken.proposal, taken.memories, momentum, early_floor, origin, revival, from_best
        )
        if revived is not None and rule.relaxes:
            return onward._restarted(rule, revived, _Origin.REVIVED, self.memories)
        back = onward._restarted(rule, from_best.safe, _Origin.SAFE, self.memories)
        return select(is_trial & (stalled | negated(accepted)), back, onward)

    def _restarted(
        self, rule: Rule, point: Blocks, origin: _Origin, memories: Memories
    ) -> "Descent":
        memories, momentum = memories if rule.relaxes else point, Momentum(self.momentum.head_start)
        return self._replace(point=point, memories=memories, momentum=momentum, origin=origin)
