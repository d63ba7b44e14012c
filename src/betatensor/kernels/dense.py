"""Running a dense pass: which way the vectors lie, and how threads share the work."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backends import team
from .compiler import host
from .crew import Calls, Split, summed
from .dense_arguments import SHORT_EDGE, Arguments, DensePass, Edge, Matrix, Pair
from .dense_loop import Box, walk_box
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
    """The longer edge is cut into parts. Along the shorter, each part has sums of its own."""

    def __init__(self, job: DensePass) -> None:
        self._job, self._blocking = job, Blocking(host(), job.dtype)
        self._cuts_rows = job.rows.length > job.columns.length
        long, short = max(job.shape), min(job.shape)
        longest, unit = _MOST_WORK // (short * max(16, job.rank)), self._blocking.step
        if self._cuts_rows:
            longest, unit = min(longest, _MOST_ROWS), self._blocking.band
        # A part's sums should be small beside its cells.
        shortest = max(8 * job.rank, _FEWEST_CELLS // short)
        self._split = Split.of(long, unit, shortest, longest, team.size())

    def run(self) -> Walked:
        job, parts = self._job, self._split.parts
        by_row, by_column = (1, parts) if self._cuts_rows else (parts, 1)
        row_sums = self._sums(np.zeros, by_row, job.rows, job.columns)
        column_sums = self._sums(np.empty, by_column, job.columns, job.rows)
        arguments = Arguments(job, self._blocking, self._split.seats, row_sums, column_sums)
        calls = Calls(walk_box, (job.dtype,), arguments.walk, self._split)
        total = sum(map(calls.run, self._boxes()))
        return Walked(total, *([summed(s) for s in sums] for sums in (row_sums, column_sums)))

    def _sums(self, make: Callable[..., Matrix], count: int, edge: Edge, opposite: Edge) -> Pair:
        shape = count, self._job.rank, edge.length
        return [None if p is None else make(shape, self._job.dtype) for p in opposite.partners]

    def _boxes(self) -> Iterator[Box]:
        rows, columns = self._job.shape
        for starts, stops in self._split.rounds():
            if self._cuts_rows:
                yield Box(starts, stops, 0, columns, overwrites=starts[0] == 0)
                continue
            for top in range(0, rows, _MOST_ROWS):
                yield Box(top, min(top + _MOST_ROWS, rows), starts, stops, overwrites=top == 0)
