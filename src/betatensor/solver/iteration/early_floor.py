"""Keeping entries from sinking during the first iterations, since they may yet find their use."""

from typing import NamedTuple

from ...backends.decisions import Condition, negated, select

_SHARE = 1e-3  # of the mean contribution in an entry's row
_ITERATIONS, _SLOW_GAIN = 150, 1e-5


class EarlyFloor(NamedTuple):
    is_on: Condition

    @property
    def share(self) -> float:
        """The level below which no entry sinks."""
        return select(self.is_on, _SHARE, 0.0)

    def at(self, number: int) -> "EarlyFloor":
        return EarlyFloor(self.is_on & (number < _ITERATIONS))

    def lets_go(self, gain: float, objective: float, stalled: Condition) -> Condition:
        return self.is_on & (stalled | (gain <= _SLOW_GAIN * objective))

    def unless(self, released: Condition) -> "EarlyFloor":
        return EarlyFloor(self.is_on & negated(released))
