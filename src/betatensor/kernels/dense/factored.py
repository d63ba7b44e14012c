"""A long side whose last contraction is made inside the loop, so that it never exists whole."""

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
    for block in code.range(0, rank, _COMPONENTS):
        # Past the rank, the last component is made again.
        components = [minimum(block + r, rank - 1) for r in range(_COMPONENTS)]
        for i in code.range(*runs):
            start = i * factors.run
            first, last = maximum(stretch.first - start, 0), minimum(stop - start, factors.run)
            entries = [table.at(r, i, dtype) for r in components]
            targets = [stretch.packed.at(r, start - stretch.first, dtype) for r in components]
            for k in code.range(first, last, step):
                sums = _sums(dtype, code, call, entries, table.stride * rank, k)
                for target, vector in zip(targets, sums, strict=True):
                    code.store(target + k * dtype.itemsize, vector)
    for component in code.range(0, rank):
        code.store(stretch.packed.at(component, stretch.length, dtype), code.zeros(dtype, step))
    coming = (stop + stretch.length) // factors.run
    for row in code.range(0, factors.inner * rank):
        code.prefetch(table.at(row, coming, dtype))


def _sums(
    dtype: np.dtype[Any], code: Code, call: Expansion, entries: list[Int], stride: Int, k: Value
) -> list[Value]:
    """For some `entries` of the table, which lie `stride` apart along c, a vector from `k` on."""
    factor, inner, lanes = call.stretch.side, call.factors.inner, code.machine.step(dtype)
    sums = [Variable(code.zeros(dtype, lanes)) for _ in entries]
    # Addresses advance by additions: LLVM would leave each multiplication in the loop.
    offset = Variable(code.constant(0))
    for row in code.range(factor.at(0, k, dtype), factor.at(inner, k, dtype), factor.stride):
        vector = code.load(row, dtype, lanes)
        for entry, so_far in zip(entries, sums, strict=True):
            so_far.value += code.load(entry + offset.value, dtype) * vector
        offset.value += stride
    return [so_far.value for so_far in sums]
