"""A long side whose last contraction is made inside the loop, so that it never exists whole."""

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
        for block in code.range(0, call.rank, _COMPONENTS):
            # Past the rank, the last component is made again.
            components = [minimum(block + r, call.rank - 1) for r in range(_COMPONENTS)]
            entries = [table.at(r, i, dtype) for r in components]
            targets = [factors.buffer.at(r, start - call.first, dtype) for r in components]
            for k in code.range(first, last, code.machine.step(dtype)):
                sums = _sums(dtype, code, factors, entries, table.stride * call.rank, k)
                for target, own in zip(targets, sums, strict=True):
                    code.store(target + k * dtype.itemsize, own)
    coming = (stop + call.length) // factors.run
    for row in code.range(0, factors.inner * call.rank):
        code.prefetch(table.at(row, coming, dtype))


def _sums(
    dtype: np.dtype[Any], code: Code, factors: Factors, entries: list[Int], stride: Int, k: Value
) -> list[Value]:
    """For some `entries` of the table, which lie `stride` apart along c, a vector from `k` on."""
    lanes, factor = code.machine.step(dtype), factors.factor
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
