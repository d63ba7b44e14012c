"""A long side whose last contraction is made inside the loop, so that it never exists whole."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value, maximum, minimum

_COMPONENTS = 4  # at once


class Factored(NamedTuple):
    """side[r, (i, k)] = Σ table[c, r, i]·factor[c, k], over c."""

    table: NDArray[Any]
    factor: NDArray[Any]

    @property
    def shape(self) -> tuple[int, int]:
        _, rank, runs = self.table.shape
        return rank, runs * self.factor.shape[1]


class Factors(NamedTuple):
    """A `Factored` in memory. The rows of `factor` and of `buffer` have a step to spare."""

    kernel: Int = 0
    table: Int = 0
    runs: Int = 0  # the length of i
    run: Int = 0  # of k
    inner: Int = 0  # of c
    factor: Rows = Rows()
    buffer: Rows = Rows()


class Expansion(NamedTuple):
    factors: Factors = Factors()
    first: Int = 0
    length: Int = 0
    rank: Int = 0


def expand(dtype: np.dtype[Any], code: Code, call: Expansion) -> None:
    """Write some columns of the side to the buffer. Each run overwrites what the last one spilt."""
    factors, stop = call.factors, call.first + call.length
    table = Rows(factors.table, factors.runs * dtype.itemsize)
    for i in code.range(call.first // factors.run, (stop - 1) // factors.run + 1):
        start = i * factors.run
        first, last = maximum(call.first - start, 0), minimum(stop - start, factors.run)
        for block, count in _in_blocks(code, code.constant(0), call.rank, _COMPONENTS):
            # Past the rank, the last component is made again.
            components = [minimum(block + r, call.rank - 1) for r in range(count)]
            entries = [table.at(r, i, dtype) for r in components]
            targets = [factors.buffer.at(r, start - call.first, dtype) for r in components]
            for k, lanes in _in_blocks(code, first, last, code.machine.step(dtype)):
                sums = _sums(dtype, code, factors, entries, table.stride * call.rank, k, lanes)
                for target, own in zip(targets, sums, strict=True):
                    code.store(target + k * dtype.itemsize, own)
    coming = (stop + call.length) // factors.run
    for row in code.range(0, factors.inner * call.rank):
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
    factors: Factors,
    entries: list[Int],
    stride: Int,
    k: Value,
    lanes: int,
) -> list[Value]:
    """For some `entries` of the table, which lie `stride` apart along c, a vector from `k` on."""
    factor = factors.factor
    sums = [Variable(code.zeros(dtype, lanes)) for _ in entries]
    # Addresses advance by additions: LLVM would leave each multiplication in the loop.
    offset = Variable(code.constant(0))
    for row in code.range(
        factor.at(0, k, dtype), factor.at(factors.inner, k, dtype), factor.stride
    ):
        vector = code.load(row, dtype, lanes)
        for entry, own in zip(entries, sums, strict=True):
            own.value += code.load(entry + offset.value, dtype) * vector
        offset.value += stride
    return [own.value for own in sums]
