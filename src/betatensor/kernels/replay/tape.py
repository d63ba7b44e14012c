"""A recording: a list of three kinds of entry. Printing one shows what a function does."""

import functools
import itertools
from collections.abc import Callable, Hashable, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np

from .views import LoopAxis, Shape, View, merged

OPERANDS = 4  # the result, and up to three arguments
OUTER_AXES = 2

Loop = tuple[Hashable, ...]  # a generator in `loops`, and its settings


class Unrecordable(Exception):
    """The function does something that a replay cannot."""


class Instruction(NamedTuple):
    """One call of a machine loop for each turn of two outer axes.

    The axes are those two, the rows, the summed axis, and the inner axis that vectors run along.
    """

    loop: Loop
    operands: tuple[View, ...]
    axes: tuple[LoopAxis, ...]
    furthest_row: int | None = None  # of the first argument, if the second lists its rows


class Repeat(NamedTuple):
    turns: int
    length: int  # of its body, which follows it


class Launch(NamedTuple):
    """A pass over the data, by kernels of its own."""

    kind: Any
    job: Callable[[Sequence[Any]], Any]  # makes the job from real `leaves`
    leaves: Sequence[Any]
    total: View


Entry = Instruction | Repeat | Launch


class Tape:
    def __init__(self) -> None:
        self.entries: list[Entry] = []
        self.numbers: dict[tuple[float, np.dtype[Any]], View] = {}
        self.turn: Any = None  # the counter of the innermost open loop
        self.unlikely: list[Any] = []  # conditions that were taken to be false

    def number(self, value: float, dtype: np.dtype[Any]) -> View:
        if (value, dtype) not in self.numbers:
            with np.errstate(all="ignore"):
                self.numbers[value, dtype] = View.constant(np.array(value, dtype))
        return self.numbers[value, dtype]

    def add(
        self,
        loop: Loop,
        operands: tuple[View, ...],
        axes: Sequence[LoopAxis],
        furthest_row: int | None = None,
    ) -> None:
        """Outer axes beyond those of one instruction are unrolled."""
        if operands[0].buffer.is_given:
            raise Unrecordable("It writes to one of its arguments.")
        unrolled, looped = axes[: -OUTER_AXES - 3], tuple(axes[-OUTER_AXES - 3 :])
        for index in itertools.product(*(range(axis.length) for axis in unrolled)):
            moved = operands
            for position, (_, strides) in zip(index, unrolled, strict=True):
                steps = zip(moved, strides, strict=True)
                moved = tuple(v._replace(offset=v.offset + position * s) for v, s in steps)
            self.entries.append(Instruction(loop, moved, looped, furthest_row))


current: ContextVar[Tape] = ContextVar("tape")


def nested(
    kept: Sequence[LoopAxis], inner: LoopAxis, summed: LoopAxis | None = None
) -> list[LoopAxis]:
    """The axes of an instruction. The last of `kept` gives the rows."""
    single = LoopAxis(1, (0,) * len(inner.strides))
    return [*[single] * (OUTER_AXES + 1 - len(kept)), *kept, summed or single, inner]


@functools.lru_cache(maxsize=4096)
def axes_over(shape: Shape, order: Shape, *strides: Shape) -> list[LoopAxis]:
    """The loops, at least one, that visit every entry of some operands with axes in this order."""
    axes = [LoopAxis(shape[axis], tuple(steps[axis] for steps in strides)) for axis in order]
    return merged(axes) or [LoopAxis(1, (0,) * len(strides))]
