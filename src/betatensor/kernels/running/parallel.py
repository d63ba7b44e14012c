"""Cutting a pass into parts, and running them on the fit's threads.

Whichever thread is free takes the next part. Each part has sums of its own, so a fit repeats.
"""

import ctypes
import functools
import math
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...threads import pool
from ..language.code import Int, flattened
from ..language.machine import CACHE_LINE
from .compiler import Generator, Kernel, compiled, compiled_for_table
from .memory import aligned_zeros, rounded_up
from .parallel_loop import Posting, Shift, work_shift

Edges = NDArray[np.int64]

_BETWEEN_SUMS = 2**13  # bytes, or two cores would keep taking each other's lines


class Split(NamedTuple):
    """A range as rounds that are cut alike. Python sees an interrupt between two rounds."""

    length: int
    edges: Edges  # of the first round's parts
    seats: int  # the threads that share them

    @classmethod
    def of(cls, length: int, unit: int, shortest: int, longest: int, threads: int) -> "Split":
        """The parts shrink, so that the last thread ends soon after the first."""
        shares = 1 if threads == 1 else 2 * threads
        rounds = math.ceil(length / (shares * max(longest, unit)))
        stop = rounded_up(math.ceil(length / rounds), unit)
        shortest = max(shortest, stop // (8 * shares), unit)
        if shortest * 2 * shares > stop:  # too few parts to even anything out
            shortest = math.ceil(stop / threads)
        edges = [0]
        while rest := stop - edges[-1]:
            edges.append(edges[-1] + min(rest, rounded_up(max(rest // shares, shortest), unit)))
        return cls(length, np.array(edges), min(threads, len(edges) - 1))

    @property
    def parts(self) -> int:
        return len(self.edges) - 1

    def rounds(self) -> Iterator[tuple[Edges, Edges]]:
        """The starts and the stops of each round's parts. The last ones may be empty."""
        for start in range(0, self.length, self.edges[-1]):
            edges = np.minimum(self.edges + start, self.length)
            yield edges[:-1], edges[1:]


class SingleCall(NamedTuple):
    addresses: tuple[int, int]  # of a kernel, and of its arguments
    alive: object


class PassKind(NamedTuple):
    """A job holds the arrays for its results. Its total is returned."""

    run: Callable[[Any], float]
    single_call: Callable[[Any], SingleCall | None]  # None if it takes several calls or threads


class Calls:
    """One call for each part.

    An argument is an integer, an array by seat and by part, or a function that gives one later.
    """

    def __init__(
        self, generator: Generator, settings: tuple[Hashable, ...], arguments: Any, split: Split
    ) -> None:
        self._kernel = compiled_for_table(generator, settings, arguments)
        if pool.size() > 1:
            _shift_kernel()  # now, so that a larger shape compiles nothing
        leaves = flattened(arguments)
        self._table = np.empty((split.seats, split.parts, len(leaves)), np.int64)
        self._table[...] = [leaf if isinstance(leaf, int) else 0 for leaf in leaves]
        self._late = {place: leaf for place, leaf in enumerate(leaves) if callable(leaf)}
        for place, leaf in enumerate(leaves):
            if not isinstance(leaf, int) and not callable(leaf):
                self._table[..., place] = leaf

    def complete(self, operands: Any) -> None:
        for place, function in self._late.items():
            self._table[..., place] = function(operands)

    def single(self, leading: Sequence[Int], *alive: object) -> SingleCall:
        """The only call, for machine code to make. Its arguments point into what is `alive`."""
        assert self._table.shape[:2] == (1, 1)
        self._lead_with(leading)
        return SingleCall((self._kernel.address, self._table.ctypes.data), (self, *alive))

    def _lead_with(self, leading: Sequence[Int]) -> None:
        for place, leaf in enumerate(leading):
            self._table[..., place] = leaf

    def run(self, leading: Sequence[Int]) -> float:
        """Run them all with these as their first arguments, and add up what they return."""
        self._lead_with(leading)
        seats, parts, _ = self._table.shape
        address, stride = self._table.ctypes.data, self._table.strides[1]
        if seats == 1:
            return sum(self._kernel([address + part * stride]) for part in range(parts))
        results = np.zeros(parts)
        _lead(Posting(self._kernel.address, address, stride, seats, parts, results.ctypes.data))
        return float(results.sum())


def by_part(result: NDArray[Any], parts: int, zeroed: bool = True) -> NDArray[Any]:
    """A stack of sums like `result`, which holds zeros. A single part adds to `result` itself."""
    if parts == 1:
        return result[None]
    shape = parts, (rounded_up(result.nbytes, CACHE_LINE) + _BETWEEN_SUMS) // result.itemsize
    spaced = aligned_zeros(shape, result.dtype) if zeroed else np.empty(shape, result.dtype)
    return spaced[:, : result.size].reshape((parts, *result.shape))


def gather(stack: NDArray[Any], result: NDArray[Any]) -> None:
    if len(stack) > 1:
        stack.sum(axis=0, out=result)


def _lead(posting: Posting) -> None:
    kernel, own = _shift_kernel(), pool.current()

    def work(seat: int) -> None:
        board, recall = ctypes.addressof(own.board), ctypes.addressof(own.recall)
        kernel(flattened(Shift(board, recall, give_way(), seat, posting)))

    own.summon(work, posting.seats)
    work(0)


def _shift_kernel() -> Kernel:
    return compiled(work_shift, (), Shift())


@functools.cache
def give_way() -> int | None:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
