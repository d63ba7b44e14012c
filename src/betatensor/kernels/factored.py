"""A long side whose last contraction is made inside the loop, so that it never exists whole."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .code import Code, Int, Rows, Variable
from .values import maximum, minimum

_COMPONENTS = 4  # at once


class Factored(NamedTuple):
    """side[r, (i, k)] = Σ table[c, r, i]·factor[c, k], over c."""

    table: NDArray[Any]
    factor: NDArray[Any]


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
    factors, size, step = call.factors, dtype.itemsize, code.machine.step(dtype)
    stop = call.first + call.length
    for i in code.range(call.first // factors.run, (stop - 1) // factors.run + 1):
        start = i * factors.run
        first, last = maximum(call.first - start, 0), minimum(stop - start, factors.run)
        for block in code.range(0, call.rank, _COMPONENTS):
            # Past the rank, the last component is made again.
            components = [minimum(block + r, call.rank - 1) for r in range(_COMPONENTS)]
            for k in code.range(first, last, step):
                sums = [Variable(code.zeros(dtype, step)) for _ in components]
                for c in code.range(0, factors.inner):
                    row = factors.factor.address + c * factors.factor.stride
                    vector = code.load(row + k * size, dtype, step)
                    for r, own in zip(components, sums, strict=True):
                        entry = ((c * call.rank + r) * factors.runs + i) * size
                        own.value += code.load(factors.table + entry, dtype) * vector
                for r, own in zip(components, sums, strict=True):
                    row = factors.buffer.address + r * factors.buffer.stride
                    code.store(row + (start + k - call.first) * size, own.value)
