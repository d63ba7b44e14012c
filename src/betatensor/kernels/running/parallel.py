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
from .memory import Memory, aligned_zeros, rounded_up
from .parallel_loop import Batch, Worker, poll_queue

Edges = NDArray[np.int64]

_BETWEEN_SUMS = 2**13  # bytes, or two cores would keep taking each other's lines


class Split(NamedTuple):
    """A range as rounds that are cut alike. Python sees an interrupt between two rounds."""

    length: int
    edges: Edges  # of the first round's parts
    workers: int  # the threads that share them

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


class BoundPass(NamedTuple):
    """A pass whose arguments point at a job's arrays. It can run whenever their numbers change."""

    run: Callable[[], float]  # fills the job's arrays for results, and returns its total
    single_call: tuple[int, int] | None  # a kernel and its arguments, if one call does as much


class PassKind(NamedTuple):
    bind: Callable[[Any], BoundPass]

    def run(self, job: Any) -> float:
        return self.bind(job).run()


class Calls:
    """One call for each part. An argument is an integer, or an array by worker and by part."""

    def __init__(
        self,
        generator: Generator,
        settings: tuple[Hashable, ...],
        arguments: Any,
        split: Split,
        memory: Memory,
    ) -> None:
        self._memory = memory  # which the arguments point into
        self._kernel = compiled_for_table(generator, settings, arguments)
        if pool.size() > 1:
            _polling_kernel()  # now, so that a larger shape compiles nothing
        leaves = flattened(arguments)
        self._table = np.empty((split.workers, split.parts, len(leaves)), np.int64)
        self._table[...] = [leaf if isinstance(leaf, int) else 0 for leaf in leaves]
        for place, leaf in enumerate(leaves):
            if not isinstance(leaf, int):
                self._table[..., place] = leaf

    def single(self, rounds: Sequence[Sequence[Int]]) -> tuple[int, int] | None:
        """The addresses of the kernel and of its arguments, if there is only one call to make."""
        if len(rounds) > 1 or self._table.shape[:2] != (1, 1):
            return None
        self._lead_with(rounds[0])
        return self._kernel.address, self._table.ctypes.data

    def _lead_with(self, leading: Sequence[Int]) -> None:
        for place, leaf in enumerate(leading):
            self._table[..., place] = leaf

    def run(self, leading: Sequence[Int]) -> float:
        """Run them all with these as their first arguments, and add up what they return."""
        self._lead_with(leading)
        workers, parts, _ = self._table.shape
        address, stride = self._table.ctypes.data, self._table.strides[1]
        if workers == 1:
            return sum(self._kernel([address + part * stride]) for part in range(parts))
        results = np.zeros(parts)
        _lead(Batch(self._kernel.address, address, stride, workers, parts, results.ctypes.data))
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


def _lead(batch: Batch) -> None:
    kernel, threads = _polling_kernel(), pool.current()

    def poll(number: int) -> None:
        queue, stop_flag = ctypes.addressof(threads.queue), ctypes.addressof(threads.stop_flag)
        kernel(flattened(Worker(queue, stop_flag, _yield_core(), number, batch)))

    threads.start_polling(poll, batch.workers)
    poll(0)


def _polling_kernel() -> Kernel:
    return compiled(poll_queue, (), Worker())


@functools.cache
def _yield_core() -> int | None:
    if sys.platform == "win32":
        return ctypes.cast(ctypes.windll.kernel32.SwitchToThread, ctypes.c_void_p).value
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value
