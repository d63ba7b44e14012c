"""Running a dense pass: which way the vectors lie, and how threads share the work."""

import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..backends import team
from .code import flattened
from .compiler import compiled, host
from .dense_arguments import SHORT_EDGE, Arguments, DensePass, Pair
from .dense_loop import Box, walk_box
from .memory import rounded_up
from .products import Blocking

_MOST_ROWS = 2**13  # in one call; a float32 sum over many more would lose digits
_MOST_WORK = 2**29  # cells times rank in one part, so that an interrupt is answered
_FEWEST_CELLS = 2**18  # in one part


class Walked(NamedTuple):
    total: float
    onto_rows: Pair
    onto_columns: Pair


def run_dense(job: DensePass) -> Walked:
    if job.columns.length >= min(SHORT_EDGE, job.rows.length):
        return _Runner(job).run()
    walked = _Runner(job.transposed).run()
    return Walked(walked.total, walked.onto_columns, walked.onto_rows)


class _Runner:
    """The longer edge is cut into parts, and a thread takes the next part when it is free."""

    def __init__(self, job: DensePass) -> None:
        self._job, self._blocking = job, Blocking(host(), job.dtype)
        self._cuts_rows = job.rows.length > job.columns.length
        self._long_sums = self._row_sums() if self._cuts_rows else self._column_sums()
        self._short_sums = _SumsInOrder()

    def run(self) -> Walked:
        team.queue_up(self._run_parts, list(enumerate(self._parts())))
        total, short_sums = self._short_sums.total, self._short_sums.matrices
        if self._cuts_rows:
            return Walked(total, self._long_sums, short_sums)
        return Walked(total, short_sums, self._long_sums)

    def _row_sums(self) -> Pair:
        shape, partners = (self._job.rank, self._job.rows.length), self._job.columns.partners
        return [None if p is None else np.zeros(shape, self._job.dtype) for p in partners]

    def _column_sums(self) -> Pair:
        shape, partners = (self._job.rank, self._job.columns.length), self._job.rows.partners
        return [None if p is None else np.empty(shape, self._job.dtype) for p in partners]

    def _parts(self) -> Iterator[range]:
        """With several threads the parts shrink, so that the slowest ends soon after the others."""
        long, short, rank = max(self._job.shape), min(self._job.shape), self._job.rank
        longest, unit = _MOST_WORK // (short * max(16, rank)), self._blocking.step
        if self._cuts_rows:
            longest, unit = min(longest, _MOST_ROWS), self._blocking.band
        # A part's sums along the short edge should be small beside its cells.
        shortest = min(max(8 * rank, _FEWEST_CELLS // short), -(-long // team.size()))
        start = 0
        while start < long:
            share = long if team.size() == 1 else (long - start) // (2 * team.size())
            length = rounded_up(max(1, min(max(share, shortest), longest)), unit)
            yield range(start, min(start + length, long))
            start += length

    def _boxes(self, part: range) -> Iterator[Box]:
        rows, columns = self._job.shape
        if self._cuts_rows:
            yield Box(part.start, part.stop, 0, columns, overwrites=True)
            return
        for start in range(0, rows, _MOST_ROWS):
            stop = min(start + _MOST_ROWS, rows)
            yield Box(start, stop, part.start, part.stop, overwrites=start == 0)

    def _run_parts(self, parts: Iterable[tuple[int, range]]) -> None:
        own = self._column_sums() if self._cuts_rows else self._row_sums()
        sums = (self._long_sums, own) if self._cuts_rows else (own, self._long_sums)
        arguments = Arguments(self._job, self._blocking, *sums)
        kernel = compiled(walk_box, (self._job.dtype,), arguments.walk)
        after_box = flattened(arguments.walk[1:])
        for number, part in parts:
            total = sum(kernel([*box, *after_box]) for box in self._boxes(part))
            self._short_sums.add(number, total, [None if m is None else m.copy() for m in own])
            for matrix in own:
                if matrix is not None:
                    matrix.fill(0)


class _SumsInOrder:
    """Adds up the parts' results by their numbers, whichever ends first, so that a fit repeats."""

    def __init__(self) -> None:
        self.total = 0.0
        self.matrices: Pair = ()
        self._waiting: dict[int, tuple[float, Pair]] = {}
        self._next, self._lock = 0, threading.Lock()

    def add(self, number: int, total: float, matrices: Pair) -> None:
        with self._lock:
            self._waiting[number] = total, matrices
            while self._next in self._waiting:
                total, matrices = self._waiting.pop(self._next)
                self.total += total
                for sums, more in zip(self.matrices, matrices, strict=False):
                    if sums is not None:
                        sums += more
                self.matrices = self.matrices or matrices
                self._next += 1
