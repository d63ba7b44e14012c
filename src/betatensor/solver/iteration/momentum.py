"""The weight with which each step is pushed on."""

from typing import NamedTuple

from ...backends.decisions import greater, lesser, root, select


class Momentum(NamedTuple):
    """Nesterov's weights. The first is 0, which gives a plain step."""

    head_start: float = 1.0  # where the sequence goes on after that step
    t: float = 1.0

    def next(self) -> tuple[float, "Momentum"]:
        t = greater(self.head_start, (1 + root(1 + 4 * (self.t * self.t))) / 2)
        return (self.t - 1) / t, Momentum(self.head_start, t)


class CappedMomentum(NamedTuple):
    """Ang and Gillis's weights. They grow while steps succeed, up to where the last one failed."""

    delay: int  # the steps before the first push
    level: float = 0.5
    cap: float = 1.0

    @property
    def weight(self) -> float:
        return select(self.delay > 0, 0.0, self.level)

    def after_success(self) -> "CappedMomentum":
        grown = CappedMomentum(0, lesser(self.cap, 1.05 * self.level), lesser(1.0, 1.01 * self.cap))
        return select(self.delay > 0, CappedMomentum(self.delay - 1, self.level, self.cap), grown)

    def after_failure(self) -> "CappedMomentum":
        return CappedMomentum(self.delay, self.level / 1.5, self.level)
