"""Arrays as the recorder knows them: shapes and strides over buffers that have no memory yet."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]


@dataclass(eq=False, slots=True)
class Buffer:
    dtype: np.dtype[Any]
    size: int  # in entries
    is_given: bool = False  # whether it holds an argument or a constant, which nothing may change
    content: NDArray[Any] | None = None  # of a constant


class View(NamedTuple):
    """Strides and offsets count entries."""

    buffer: Buffer
    shape: Shape
    strides: Shape
    offset: int = 0
    move: int = 0  # of the offset, in each turn of the innermost loop

    @classmethod
    def fresh(cls, dtype: np.dtype[Any], shape: Shape, order: Shape | None = None) -> "View":
        """A new buffer, whose axes are stored in this `order`: the last is contiguous."""
        return cls(Buffer(dtype, math.prod(shape)), shape, packed_strides(shape, order))

    @classmethod
    def constant(cls, values: NDArray[Any]) -> "View":
        buffer = Buffer(values.dtype, values.size, is_given=True, content=values)
        return cls(buffer, values.shape, packed_strides(values.shape))

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.buffer.dtype

    def is_packed(self, order: Shape | None = None) -> bool:
        return self.strides_as(self.shape) == packed_strides(self.shape, order)

    def strides_as(self, shape: Shape) -> Shape:
        """Its strides when it is broadcast to `shape`. An axis of length 1 has the stride 0."""
        return broadcast_strides(self.shape, self.strides, shape)

    def shaped(self, shape: Shape, strides: Shape) -> "View":
        return View(self.buffer, shape, strides, self.offset, self.move)

    def with_axes(self, count: int) -> "View":
        """With leading axes of length 1 added."""
        added = count - len(self.shape)
        return self.shaped((1,) * added + self.shape, (0,) * added + self.strides)

    def permuted(self, axes: Sequence[int]) -> "View":
        return self.shaped(tuple(self.shape[a] for a in axes), tuple(self.strides[a] for a in axes))

    def reshaped(self, shape: Shape) -> "View | None":
        """None if that needs a copy."""
        strides = _reshaped_strides(self.shape, self.strides, shape)
        return None if strides is None else self.shaped(shape, strides)


@functools.lru_cache(maxsize=4096)
def packed_strides(shape: Shape, order: Shape | None = None) -> Shape:
    strides, stride = [0] * len(shape), 1
    for axis in reversed(range(len(shape)) if order is None else order):
        strides[axis] = stride if shape[axis] > 1 else 0
        stride *= shape[axis]
    return tuple(strides)


def broadcast_shape(shapes: Sequence[Shape]) -> Shape:
    from_the_last = itertools.zip_longest(*map(reversed, shapes), fillvalue=1)
    return tuple(map(max, from_the_last))[::-1]


@functools.lru_cache(maxsize=4096)
def broadcast_strides(old: Shape, strides: Shape, shape: Shape) -> Shape:
    added = len(shape) - len(old)
    if added < 0 or any(n not in (1, m) for n, m in zip(old, shape[added:], strict=True)):
        raise ValueError(f"Shape {old} does not broadcast to {shape}.")
    return (0,) * added + tuple(s if n > 1 else 0 for n, s in zip(old, strides, strict=True))


@functools.lru_cache(maxsize=4096)
def _reshaped_strides(old: Shape, strides: Shape, shape: Shape) -> Shape | None:
    if math.prod(old) != math.prod(shape):
        raise ValueError(f"Shape {old} cannot become {shape}.")
    runs = merged([LoopAxis(n, (stride,)) for n, stride in zip(old, strides, strict=True)])
    result, left, stride = [], 1, 0
    for length in reversed(shape):
        if left == 1 and length > 1:
            left, (stride,) = runs.pop()
        if left % length:
            return None
        result.append(stride if length > 1 else 0)
        left, stride = left // length, stride * length
    return tuple(reversed(result))


class LoopAxis(NamedTuple):
    """One loop over some operands."""

    length: int
    strides: Shape  # of each operand


def merged(axes: Sequence[LoopAxis]) -> list[LoopAxis]:
    """The fewest loops that visit the same entries in the same order. The outermost is first."""
    loops: list[LoopAxis] = []
    for length, strides in axes:
        if length == 1:
            continue
        if loops and loops[-1].strides == tuple(stride * length for stride in strides):
            length *= loops.pop().length
        loops.append(LoopAxis(length, strides))
    return loops
