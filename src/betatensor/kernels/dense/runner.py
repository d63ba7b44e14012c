"""Running a dense pass: which way the vectors lie, and how threads share the work."""

from collections.abc import Iterator

from ...threads import pool
from ..running.compiler import host
from ..running.memory import Memory
from ..running.parallel import BoundPass, Calls, PassKind, Split, by_part, gather
from .arguments import WalkBuilder
from .job import DensePass, is_narrow
from .loop import Box, walk_box
from .products import Blocking

_MOST_ROWS = 2**13  # in one call; a float32 sum over many more would lose digits
_MOST_WORK = 2**29  # cells times rank in one part, so that an interrupt is answered
_LEAST_WORK = 2**21  # for each thread: a shared pass goes through Python, and a whole one need not
_FEWEST_CELLS = 2**18  # in one part


def _bind(job: DensePass) -> BoundPass:
    """The longer edge is cut into parts. Along the shorter, each part has sums of its own."""
    job = job.transposed if is_narrow(*job.shape) else job
    blocking, cuts_rows = Blocking(host(), job.dtype), job.rows.length > job.columns.length
    split = _split(job, blocking, cuts_rows)
    counts = (1, split.parts) if cuts_rows else (split.parts, 1)
    stacks = [
        [None if sums is None else by_part(sums, count, zeroed=False) for sums in edge.sums]
        for edge, count in zip(job.edges, counts, strict=True)
    ]
    memory, boxes = Memory(split.workers), list(_boxes(split, *job.shape, cuts_rows))
    walk = WalkBuilder(job, stacks, blocking, memory).walk()
    calls = Calls(walk_box, (job.dtype,), walk, split, memory)

    def run() -> float:
        total = sum(map(calls.run, boxes))
        for edge_stacks, edge in zip(stacks, job.edges, strict=True):
            for stack, result in zip(edge_stacks, edge.sums, strict=True):
                if stack is not None and result is not None:
                    gather(stack, result)
        return total

    return BoundPass(run, calls.single(boxes))


DENSE = PassKind(_bind)


def _split(job: DensePass, blocking: Blocking, cuts_rows: bool) -> Split:
    long, short, rank = max(job.shape), min(job.shape), max(job.ranks)
    longest, unit = _MOST_WORK // (short * max(16, rank)), blocking.step
    if cuts_rows:
        longest, unit = min(longest, _MOST_ROWS), blocking.band
    shortest = max(8 * rank, _FEWEST_CELLS // short)  # so that its sums are small beside its cells
    threads = min(pool.size(), max(1, long * short * (8 + rank) // _LEAST_WORK))
    return Split.of(long, unit, shortest, longest, threads)


def _boxes(split: Split, rows: int, columns: int, cuts_rows: bool) -> Iterator[Box]:
    for starts, stops in split.rounds():
        if cuts_rows:
            yield Box(starts, stops, 0, columns, False, starts[0] != 0)
            continue
        for top in range(0, rows, _MOST_ROWS):
            yield Box(top, min(top + _MOST_ROWS, rows), starts, stops, starts[0] != 0, top != 0)
