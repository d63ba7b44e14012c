"""The kinds of penalty. The options, the flags and the saved form follow from these fields."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Strengths(NamedTuple):
    """Of one block: each a number, or an array that broadcasts to it. None is no penalty."""

    l1: Any = None
    ridge: Any = None
    smooth: Any = None

    @property
    def any(self) -> bool:
        return any(strength is not None for strength in self)

    def converted(self, convert: Callable[[Any, int], Any]) -> "Strengths":
        """`convert` takes each strength, and the power of the block's scale in its penalty."""
        pairs = zip(self, _DEGREES, strict=True)
        return Strengths(*(None if s is None else convert(s, degree) for s, degree in pairs))

    def per(self, unit: Any) -> "Strengths":
        """What charges the block, once divided by `unit`, as these charge it now."""
        return self.converted(lambda strength, n: strength * (unit if n == 1 else unit * unit))


PENALTIES, _DEGREES = Strengths._fields, Strengths(l1=1, ridge=2, smooth=2)
