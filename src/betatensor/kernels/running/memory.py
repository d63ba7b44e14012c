"""The one place where arrays become addresses. Machine code checks nothing, so this does."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ..language.code import Int
from ..language.machine import CACHE_LINE
from .compiler import Kernel

_APART = 2**14  # bytes, or a core that reads some rows ahead would keep taking another's lines


class Opaque:
    """Data that only passes look into. A replay hands it to them as it is."""


class Indices(Opaque):
    """A vector of positions, with the range that was found when it was made."""

    def __init__(self, positions: NDArray[Any]) -> None:
        if positions.dtype not in (np.int32, np.int64) or positions.ndim != 1:
            raise TypeError(f"Indices must be a vector of int32 or int64, not {positions.dtype}.")
        self.positions = np.ascontiguousarray(positions)
        self.positions.flags.writeable = False
        self.least, self.greatest = int(positions.min(initial=0)), int(positions.max(initial=0))


class Stored(NamedTuple):
    """A matrix in any type and with any strides. Along an axis it may broadcast or be looked up."""

    values: NDArray[Any]
    lookups: tuple[Indices | None, Indices | None] = (None, None)

    @property
    def transposed(self) -> "Stored":
        return Stored(self.values.T, (self.lookups[1], self.lookups[0]))


class Reaches(NamedTuple):
    """Bytes of an arena: what some operands reach, and their buffers. Empty ones are unused."""

    firsts: NDArray[np.int64]
    stops: NDArray[np.int64]
    buffer_firsts: NDArray[np.int64]
    buffer_stops: NDArray[np.int64]


class StoredAxis(NamedTuple):
    stride: Int = 0
    lookup: Int = 0  # the address of int64 positions, if there are any


class Memory:
    """Gives the addresses for some calls, and keeps what lies there alive meanwhile."""

    def __init__(self, workers: int = 1) -> None:
        self._workers = workers
        self._alive: list[Any] = []

    def _address(self, array: NDArray[Any]) -> int:
        self._alive.append(array)
        return array.ctypes.data

    def packed(self, array: NDArray[Any] | None, dtype: DTypeLike, shape: tuple[int, ...]) -> int:
        """The address of a row-major array of just this type and shape; 0 for None."""
        if array is None:
            return 0
        if array.dtype != dtype or array.shape != shape or not array.flags.c_contiguous:
            raise ValueError(
                f"A kernel needs a contiguous {np.dtype(dtype)} array of shape {shape}, not "
                f"{array.dtype} of shape {array.shape} with strides {array.strides}."
            )
        return self._address(array)

    def by_part(self, arrays: NDArray[Any] | None, dtype: DTypeLike, shape: tuple[int, ...]) -> Int:
        """The address of each of a stack of such arrays; 0 for None."""
        if arrays is None:
            return 0
        first = self.packed(arrays[0], dtype, shape)
        return first if len(arrays) == 1 else first + arrays.strides[0] * np.arange(len(arrays))

    def scalar(self, number: NDArray[Any] | None) -> int:
        return 0 if number is None else self.packed(number, _readable(number.dtype), ())

    def indices(self, indices: Indices, dtype: DTypeLike, count: int, length: int) -> int:
        """The address of `count` positions, each below `length`."""
        if indices.least < 0 or indices.greatest >= length:
            raise IndexError(
                f"A kernel needs positions below {length}, but they run from {indices.least} "
                f"to {indices.greatest}."
            )
        return self.packed(indices.positions, dtype, (count,))

    def stored(self, matrix: Stored, shape: tuple[int, int]) -> tuple[int, StoredAxis, StoredAxis]:
        """The address and the two axes by which `matrix` is read as one of `shape`."""
        values, axes = matrix.values, []
        _readable(values.dtype)
        for wanted, length, stride, lookup in zip(
            shape, values.shape, values.strides, matrix.lookups, strict=True
        ):
            if lookup is not None:
                axes.append(StoredAxis(stride, self.indices(lookup, np.int64, wanted, length)))
            elif length in (1, wanted):
                axes.append(StoredAxis(stride if length > 1 else 0))
            else:
                raise ValueError(f"A kernel cannot read shape {values.shape} as {shape}.")
        return self._address(values), axes[0], axes[1]

    def within(self, arena: NDArray[np.uint8], reaches: Reaches, slack: int) -> NDArray[np.int64]:
        """Each operand's address, or 0. Loops may touch `slack` bytes past what they reach."""
        firsts, stops, lowest, highest = reaches
        is_inside = (lowest >= 0) & (lowest <= firsts) & (firsts <= stops) & (stops <= highest)
        if not np.all(is_inside & (highest + slack <= len(arena))):
            raise IndexError("A kernel's operand reaches beyond its buffer.")
        return np.where(firsts < stops, self.packed(arena, np.uint8, arena.shape) + firsts, 0)

    def kernel(self, kernel: Kernel) -> int:
        self._alive.append(kernel)
        return kernel.address

    def scratch(self, size: int) -> Int:
        """For each worker, the address of `size` bytes of zeros, at the start of a cache line."""
        # The last worker's gap keeps it from the first worker's part of the next allocation.
        room = rounded_up(size, CACHE_LINE) + (_APART if self._workers > 1 else 0)
        zeros = np.zeros(self._workers * room + CACHE_LINE, np.uint8)
        first = rounded_up(self._address(zeros), CACHE_LINE)
        return first if self._workers == 1 else first + room * np.arange(self._workers)[:, None]


def _readable(dtype: np.dtype[Any]) -> np.dtype[Any]:
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise TypeError(f"A kernel cannot read {dtype}.")
    return dtype


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Zeros that begin a cache line, since a vector across two lines takes twice as long."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(shape)


def rounded_up(length: int, step: int) -> int:
    return -(-length // step) * step
