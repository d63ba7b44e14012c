"""A long side whose last contraction is made inside the loop, so that it never exists whole."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value, maximum, minimum
from ..running.memory import rounded_up
from .products import Stretch

_COMPONENTS = 4  # at once
_LONGEST_STEP = 128  # bytes


class Factored(NamedTuple):
    """side[r, (i, k)] = Σ table[c, r, i]·factor[c, k], over c."""

    table: NDArray[Any]
    factor: NDArray[Any]  # each row is followed by zeros, up to `padded_length`
    run: int  # the length of k

    @property
    def shape(self) -> tuple[int, int]:
        _, rank, runs = self.table.shape
        return rank, runs * self.run


def padded_length(run: int, dtype: np.dtype[Any]) -> int:
    """Whole steps and one to spare, on any machine."""
    step = _LONGEST_STEP // dtype.itemsize
    return rounded_up(run, step) + step


class Factors(NamedTuple):
    """A `Factored` in memory, but for its `factor`."""

    kernel: Int = 0
    table: Int = 0
    runs: Int = 0  # the length of i
    run: Int = 0  # of k
    inner: Int = 0  # of c


class Expansion(NamedTuple):
    """The stretch's `side` is the `factor`. Its rows, and the packed ones, have a step to spare."""

    factors: Factors = Factors()
    stretch: Stretch = Stretch()


def expand(dtype: np.dtype[Any], code: Code, call: Expansion) -> None:
    """Pack some columns of the side. Each run overwrites what the last one spilt."""
    (factors, stretch), step = call, code.machine.step(dtype)
    stop, rank = stretch.first + stretch.length, stretch.rank
    table = Rows(factors.table, factors.runs * dtype.itemsize)
    runs = stretch.first // factors.run, (stop - 1) // factors.run + 1
    for block, count in _in_blocks(code, code.constant(0), rank, _COMPONENTS):
        # Past the rank, the last component is made again.
        components = [minimum(block + r, rank - 1) for r in range(count)]
        for i in code.range(*runs):
            start = i * factors.run
            first, last = maximum(stretch.first - start, 0), minimum(stop - start, factors.run)
            entries = [table.at(r, i, dtype) for r in components]
            targets = [stretch.packed.at(r, start - stretch.first, dtype) for r in components]
            for k, lanes in _in_blocks(code, first, last, step):
                sums = _sums(dtype, code, call, entries, table.stride * rank, k, lanes)
                for target, vector in zip(targets, sums, strict=True):
                    code.store(target + k * dtype.itemsize, vector)
    for component in code.range(0, rank):
        code.store(stretch.packed.at(component, stretch.length, dtype), code.zeros(dtype, step))
    coming = (stop + stretch.length) // factors.run
    for row in code.range(0, factors.inner * rank):
        code.prefetch(table.at(row, coming, dtype))


def _in_blocks(code: Code, start: Value, stop: Value, size: int) -> Iterator[tuple[Value, int]]:
    """Each block's start and size, a power of two. The last is half as large if that is enough."""
    rest = start + ((stop - start + (size // 2 - 1)) & -size)
    for first in code.range(start, rest, size):
        yield first, size
    with code.when(rest < stop):
        yield rest, size // 2


def _sums(
    dtype: np.dtype[Any],
    code: Code,
    call: Expansion,
    entries: list[Int],
    stride: Int,
    k: Value,
    lanes: int,
) -> list[Value]:
    """For some `entries` of the table, which lie `stride` apart along c, a vector from `k` on."""
    factor, inner = call.stretch.side, call.factors.inner
    sums = [Variable(code.zeros(dtype, lanes)) for _ in entries]
    # Addresses advance by additions: LLVM would leave each multiplication in the loop.
    offset = Variable(code.constant(0))
    for row in code.range(factor.at(0, k, dtype), factor.at(inner, k, dtype), factor.stride):
        vector = code.load(row, dtype, lanes)
        for entry, so_far in zip(entries, sums, strict=True):
            so_far.value += code.load(entry + offset.value, dtype) * vector
        offset.value += stride
    return [so_far.value for so_far in sums]
