"""Choosing each next point for Newton's method, any of whose steps may raise the objective."""

import enum
from typing import NamedTuple

from ...backends import Blocks
from ...backends.decisions import Condition, negated, select, unlikely
from .acceptance import Point, judged
from .descent import Descent
from .momentum import CappedMomentum
from .stepper import Stepper
from .stopping import Stop, Streak

_PLAIN_STEPS = 5  # the first steps go far without momentum


class _Origin(enum.IntEnum):
    SAFE = 0  # the multiplicative steps after the start: it cannot have gone uphill
    PLAIN = 1  # a step without momentum
    PUSHED = 2  # a step with momentum
    FALLBACK = 3  # a safe step from the best point: only rounding can make it fail


class Opening(NamedTuple):
    """The multiplicative steps before Newton's, which find the scale of a start."""

    best: Point
    point: Blocks  # the next to be judged
    converged: Condition = False

    def advanced(self, stepper: Stepper, stop: Stop, number: int) -> "Opening":
        taken = None if unlikely(number >= stop.max_iter) else stepper.take(self.point, (), 0.0)
        best = judged(stepper.measured(self.point, taken), self.best, False, number).best
        return Opening(best, self.point if taken is None else taken.proposal)


class NewtonDescent(NamedTuple):
    best: Point
    point: Blocks  # the next to be judged
    memories: Blocks
    safe: Blocks  # where the step from the best point led without momentum
    origin: _Origin
    momentum: CappedMomentum = CappedMomentum(_PLAIN_STEPS)
    streak: Streak = Streak()
    converged: Condition = False

    @classmethod
    def after(cls, other: "Opening | Descent | NewtonDescent", is_trial: bool) -> "NewtonDescent":
        """Take over another method's next point."""
        origin = _Origin.PLAIN if is_trial else _Origin.SAFE
        return cls(other.best, other.point, other.point, other.point, origin)

    def resumed(self) -> "NewtonDescent":
        return self._replace(streak=Streak(), converged=False)

    def advanced(self, stepper: Stepper, stop: Stop, number: int) -> "NewtonDescent":
        """Judge the point and choose the next."""
        weight, taken = 0.0 if stepper.rule.extrapolation == "none" else self.momentum.weight, None
        if not unlikely(number >= stop.max_iter):
            taken = stepper.take(self.point, self.memories, weight)
        point = stepper.measured(self.point, taken)
        accepted, gain, best = judged(point, self.best, self.origin > _Origin.SAFE, number)
        is_small = stop.is_small(gain, point.objective)
        streak = select(accepted, self.streak.after(is_small), self.streak)
        if unlikely(negated(accepted | (self.origin == _Origin.PUSHED))):
            return self._fallen_back(stepper, stop, taken is not None)
        if taken is None:
            return self._replace(best=best, converged=streak.is_over)

        origin, momentum = select(weight > 0, _Origin.PUSHED, _Origin.PLAIN), self.momentum
        onward = taken.proposal, taken.memories, taken.safe, origin, momentum.after_success()
        back = self.safe, self.safe, self.safe, _Origin.PLAIN, momentum.after_failure()
        return NewtonDescent(best, *select(accepted, onward, back), streak, streak.is_over)

    def _fallen_back(self, stepper: Stepper, stop: Stop, goes_on: bool) -> "NewtonDescent":
        """After a point without momentum has gone uphill."""
        converged = self.origin == _Origin.FALLBACK and stop.tol > 0
        if converged or not goes_on:
            return self._replace(converged=converged)
        point = stepper.downhill(self.best)
        return self._replace(point=point, memories=point, origin=_Origin.FALLBACK)
