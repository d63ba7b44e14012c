"""Accepting or discarding each point, so that the recorded objective never rises."""

from typing import NamedTuple

from ...backends import Blocks
from ...backends.decisions import Condition, is_finite, negated, select, unlikely


class Point(NamedTuple):
    blocks: Blocks
    loss: float
    objective: float  # the loss and the penalty


class Verdict(NamedTuple):
    accepted: Condition
    gain: float  # in the objective, over the best point before
    best: Point


def judged(point: Point, best: Point, is_trial: Condition, number: int) -> Verdict:
    """A trial may have gone uphill. Any other point is sure not to, but for rounding."""
    if unlikely(negated(is_trial | is_finite(point.loss))):
        raise FloatingPointError(
            f"The loss is {point.loss} at iteration {number}. Try dtype='float64', alpha and "
            "beta nearer to 1, or a start at the data's scale."
        )
    gain = best.objective - point.objective
    accepted = (gain >= 0) | negated(is_trial)
    return Verdict(accepted, gain, select(accepted, point, best))
