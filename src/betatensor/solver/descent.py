"""Choosing each next point, for the methods whose plain step cannot raise the objective."""

import enum
import math
from typing import NamedTuple

from ..backends import Blocks
from ..backends.decisions import Condition, either, negated, seldom
from ..layouts.base import Layout
from .acceptance import Point, judged
from .extrapolation import Momentum
from .holding import Hold
from .lifting import Lift
from .rule import Rule
from .step import Step, Trails, fresh_trails
from .stepper import Stepper
from .stopping import Stop

_HEAD_START = 4.0  # of the momentum, with over-relaxation


class _Origin(enum.IntEnum):
    SAFE = 0  # the start, or the fallback from a pushed or lifted point
    PLAIN = 1  # a whole step without momentum: the only kind that can show convergence
    PUSHED = 2  # a step with momentum: it may have gone uphill, and it stalls at each turning point
    LIFTED = 3  # a stalled point, with the entries that would grow lifted: it may have gone uphill


class Descent(NamedTuple):
    best: Point
    point: Blocks  # the next to be judged
    trails: Trails
    momentum: Momentum
    hold: Hold
    origin: _Origin = _Origin.SAFE
    lift: Lift = Lift()
    from_best: Step | None = None  # the step that set out from the best point
    converged: Condition = False

    @classmethod
    def of(cls, data: Layout, rule: Rule, start: Blocks) -> "Descent":
        best, trails = Point(start, math.inf, math.inf), fresh_trails(data, rule, start)
        momentum = Momentum(_HEAD_START if rule.relaxes else 1.0)
        return cls(best, start, trails, momentum, Hold(rule.holds))

    def advanced(self, stepper: Stepper, stop: Stop, number: int) -> "Descent":
        """Judge the point and choose the next."""
        rule, origin, hold, taken = stepper.rule, self.origin, self.hold.at(number), None
        weight, momentum = self.momentum.next()
        weight = 0.0 if rule.extrapolation == "none" else weight
        if not seldom(number >= stop.max_iter):
            taken = stepper.take(self.point, self.trails, weight, hold.share)
        point, is_trial = stepper.measured(self.point, taken), origin >= _Origin.PUSHED
        accepted, gain, best = judged(point, self.best, is_trial, number)

        # A stall says nothing of convergence while entries are held up.
        stalled = stop.is_small(gain, point.objective)
        released = accepted & (origin > _Origin.SAFE) & hold.lets_go(gain, point.objective, stalled)
        stalled, hold, lifted = stalled & negated(released), hold.unless(released), None
        if seldom(stalled & (origin == _Origin.PLAIN)):
            assert self.from_best is not None
            gain, lifted = self.lift.tried(stepper.data, rule, self.best.blocks, self.from_best)
            if stop.is_small(gain, point.objective):
                return self._replace(best=best, converged=True)
        if taken is None:
            return self._replace(best=best)

        lift = self.lift.lowered((origin == _Origin.LIFTED) & (stalled | negated(accepted)))
        origin = either(weight > 0, _Origin.PUSHED, _Origin.PLAIN)
        from_best = either(accepted, taken._replace(trails=()), self.from_best)
        assert from_best is not None
        onward = Descent(
            best, taken.proposal, taken.trails, momentum, hold, origin, lift, from_best
        )
        if lifted is not None and rule.relaxes:
            return onward._restarted(rule, lifted, _Origin.LIFTED, self.trails)
        back = onward._restarted(rule, from_best.safe, _Origin.SAFE, self.trails)
        return either(is_trial & (stalled | negated(accepted)), back, onward)

    def _restarted(self, rule: Rule, point: Blocks, origin: _Origin, trails: Trails) -> "Descent":
        trails, momentum = trails if rule.relaxes else point, Momentum(self.momentum.head_start)
        return self._replace(point=point, trails=trails, momentum=momentum, origin=origin)
