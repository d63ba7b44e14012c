"""Running a dense pass: which way the vectors lie, and how threads share the work."""

from collections.abc import Iterator

from ...threads import pool
from ..running.compiler import host
from ..running.memory import Memory
from ..running.parallel import Calls, PassKind, SingleCall, Split, by_part, gather
from .arguments import Operands, walk_of
from .job import DensePass, is_narrow
from .loop import Box, walk_box
from .products import Blocking

_MOST_ROWS = 2**13  # in one call; a float32 sum over many more would lose digits
_MOST_WORK = 2**29  # cells times rank in one part, so that an interrupt is answered
_LEAST_WORK = 2**21  # for each thread: a shared pass goes through Python, and a whole one need not
_FEWEST_CELLS = 2**18  # in one part


def _run(job: DensePass) -> float:
    job = _oriented(job)
    return _runner_for(job).run(job)


def _single_call(job: DensePass) -> SingleCall | None:
    job = _oriented(job)
    return _Runner(job).single_call(job)


DENSE = PassKind(_run, _single_call)


def _oriented(job: DensePass) -> DensePass:
    return job.transposed if is_narrow(*job.shape) else job


def _runner_for(job: DensePass) -> "_Runner":
    """Threads cannot share the work of setting one up, so a fit keeps those of its last source."""
    runners, outline = pool.kept_for(job.source), job.outline
    if outline not in runners:
        runners[outline] = _Runner(job)
    return runners[outline]


class _Runner:
    """The longer edge is cut into parts. Along the shorter, each part has sums of its own."""

    def __init__(self, job: DensePass) -> None:
        blocking, cuts_rows = Blocking(host(), job.dtype), job.rows.length > job.columns.length
        long, short = max(job.shape), min(job.shape)
        longest, unit = _MOST_WORK // (short * max(16, *job.ranks)), blocking.step
        if cuts_rows:
            longest, unit = min(longest, _MOST_ROWS), blocking.band
        # A part's sums should be small beside its cells.
        shortest = max(8 * max(job.ranks), _FEWEST_CELLS // short)
        threads = min(pool.size(), max(1, long * short * (8 + max(job.ranks)) // _LEAST_WORK))
        split = Split.of(long, unit, shortest, longest, threads)
        self._counts = (1, split.parts) if cuts_rows else (split.parts, 1)
        self._boxes = list(_boxes(split, *job.shape, cuts_rows))
        self._memory = Memory(split.seats)
        self._walk = walk_of(job, blocking, self._memory)
        self._calls = Calls(walk_box, (job.dtype,), self._walk, split)

    def run(self, job: DensePass) -> float:
        operands = self._operands(job)
        total = sum(map(self._calls.run, self._boxes))
        for stacks, edge in zip(operands.sums, job.edges, strict=True):
            for stack, result in zip(stacks, edge.sums, strict=True):
                if stack is not None and result is not None:
                    gather(stack, result)
        return total

    def single_call(self, job: DensePass) -> SingleCall | None:
        if self._counts != (1, 1) or len(self._boxes) > 1:
            return None
        return self._calls.single(self._boxes[0], self, self._operands(job))

    def _operands(self, job: DensePass) -> Operands:
        on_rows, on_columns = (
            [None if own is None else by_part(own, count, zeroed=False) for own in edge.sums]
            for edge, count in zip(job.edges, self._counts, strict=True)
        )
        operands = Operands(job.edges, (on_rows, on_columns), Memory())
        self._calls.complete(operands)
        return operands


def _boxes(split: Split, rows: int, columns: int, cuts_rows: bool) -> Iterator[Box]:
    for starts, stops in split.rounds():
        if cuts_rows:
            yield Box(starts, stops, 0, columns, False, starts[0] != 0)
            continue
        for top in range(0, rows, _MOST_ROWS):
            yield Box(top, min(top + _MOST_ROWS, rows), starts, stops, starts[0] != 0, top != 0)
