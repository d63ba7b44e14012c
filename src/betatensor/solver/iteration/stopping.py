"""When a fit is finished."""

from typing import NamedTuple

from ...backends.decisions import Condition, select

_STREAK = 5


class Stop(NamedTuple):
    max_iter: int
    tol: float
    negligible_loss: float
    pause: float = -1.0  # a race looks at a run once its relative gain has fallen to this
    fewest: int = 0  # iterations before that

    def is_small(self, gain: float, loss: float) -> Condition:
        return (self.tol > 0) & ((gain <= self.tol * loss) | (loss <= self.negligible_loss))


class Streak(NamedTuple):
    """With momentum, one small gain may be a turning point. Several in a row are the end."""

    length: int = 0

    def after(self, is_small: Condition) -> "Streak":
        return Streak(select(is_small, self.length + 1, 0))

    @property
    def is_over(self) -> Condition:
        return self.length >= _STREAK
