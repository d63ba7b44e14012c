"""Running a pass over listed cells: its buffers, its parts and its arguments."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...threads import pool
from ..formula_loop import Formula, Signature, row_kernel, types_of
from ..language.code import Rows
from ..running.compiler import compiled
from ..running.memory import Memory, rounded_up
from ..running.parallel import BoundPass, Calls, PassKind, Split, by_part, gather
from .contractions import Chunk, Lookup, Modelling, Multiplying, add_products, form_model
from .loop import Kept, ListedWalk, walk_cells
from .nest import Nest
from .runs import CHUNK, Runs

Vector = NDArray[Any]
Matrices = Sequence[NDArray[Any] | None]  # one for each table, padded by its `Nest`

_MOST_WORK = 2**25  # cells times the turns of their loops in one call, to answer an interrupt
_LEAST_WORK = 2**21  # for each thread: a shared pass needs Python, and sums for each part


class Evaluation(NamedTuple):
    """A formula of offset + the contraction of `model`, the streams and the scalars."""

    formula: Formula
    nest: Nest
    model: Sequence[NDArray[Any]]
    offset: float
    streams: Sequence[Vector | None]
    scalars: Sequence[NDArray[Any] | None]


class ListedPass(NamedTuple):
    """Multiply two vectors, with a number for each cell, onto some tables.

    Each vector has its own `partners`. With an evaluation, the vectors are what that keeps.
    """

    runs: Runs
    nests: Sequence[Nest]  # for each vector
    cells: int
    dtype: np.dtype[Any]
    evaluation: Evaluation | None
    # If evaluated, each has room for `padded_length(cells)` numbers; a shorter one is not filled.
    vectors: Sequence[Vector | None]
    partners: Sequence[Matrices | None]
    sums: Sequence[Matrices]  # zeros for each vector's products; None for an unwanted table


def padded_length(cells: int) -> int:
    return rounded_up(cells, CHUNK)  # the formula stores whole vectors


LISTED = PassKind(lambda job: _ListedCalls(job).bound())


class _ListedCalls:
    """Each part is a stretch of the cells, with sums of its own."""

    def __init__(self, job: ListedPass) -> None:
        self._job, self._tables = job, range(len(job.runs.rows))
        self._no_tables = (0,) * len(self._tables)
        self._chunk = Chunk(0, 0, 0, 0, self._no_tables)
        self._lookups = tuple(
            Lookup(None if rows is None else rows.positions.dtype.name, is_shared)
            for rows, is_shared in zip(job.runs.rows, job.runs.shared, strict=True)
        )
        self._results = {
            (k, table): result
            for k, sums in enumerate(job.sums)
            for table, result in enumerate(sums)
            if result is not None
        }
        self._split = self._split_for(sum(result.size for result in self._results.values()))

    def bound(self) -> BoundPass:
        if self._split.parts > 1:  # their sums are large, so they last only for a run
            return BoundPass(self._run_in_parts, None)
        calls, rounds = self._calls()[0], list(self._split.rounds())
        return BoundPass(lambda: sum(map(calls.run, rounds)), calls.single(rounds))

    def _run_in_parts(self) -> float:
        calls, stacks = self._calls()
        total = sum(map(calls.run, self._split.rounds()))
        for key, stack in stacks.items():
            gather(stack, self._results[key])
        return total

    def _calls(self) -> tuple[Calls, dict[Any, NDArray[Any]]]:
        split, memory = self._split, Memory(self._split.workers)
        stacks = {key: by_part(result, split.parts) for key, result in self._results.items()}
        walk = self._walk(memory, stacks)
        return Calls(walk_cells, (len(self._tables),), walk, split, memory), stacks

    def _split_for(self, entries: int) -> Split:
        """A part's sums have that many `entries`, which should be few beside its cells."""
        cells, loops = self._job.cells, self._job.nests[1].loops
        work = 8 + math.prod(loops.lengths) // loops.lanes
        threads = min(pool.size(), max(1, cells * work // _LEAST_WORK))
        return Split.of(cells, CHUNK, 2 * entries, _MOST_WORK // work, threads)

    def _walk(self, memory: Memory, sums: Mapping[Any, NDArray[Any]]) -> ListedWalk:
        job, runs, evaluation = self._job, self._job.runs, self._job.evaluation
        count, chunks = len(runs.stops.positions), math.ceil(job.cells / CHUNK)

        def rows(table: int) -> Rows:
            if (indices := runs.rows[table]) is None:
                return Rows()
            dtype, length = indices.positions.dtype, job.nests[0].shape(table)[0]
            if runs.shared[table]:
                return Rows(memory.indices(indices, dtype, count, length))
            return Rows(memory.indices(indices, dtype, job.cells, length), dtype.itemsize)

        walk = ListedWalk(
            first=0,
            stop=0,
            rows=tuple(map(rows, self._tables)),
            stops=memory.indices(runs.stops, np.int32, count, CHUNK + 1),
            firsts=memory.indices(runs.firsts, np.int64, chunks + 1, count + 1),
            modelling=0,
            model=Modelling(self._no_tables, 0, 0, 0),
            formula=0,
            streams=(Rows(), Rows()),
            scalars=(0,),
            kept=tuple(self._kept(k, memory, sums) for k in range(len(job.vectors))),
        )
        return walk if evaluation is None else self._evaluating(walk, evaluation, memory)

    def _evaluating(self, walk: ListedWalk, evaluation: Evaluation, memory: Memory) -> ListedWalk:
        job, loops = self._job, evaluation.nest.loops
        arrays = job.vectors, evaluation.streams, evaluation.scalars
        types = Signature(loops.dtype, True, *map(types_of, arrays))
        modelling = compiled(form_model, (loops, self._lookups), (self._chunk, walk.model))
        return walk._replace(
            modelling=memory.kernel(modelling),
            model=Modelling(
                self._addresses(memory, evaluation.nest, evaluation.model),
                offset=memory.scalar(np.array(evaluation.offset, loops.dtype)),
                values=memory.scratch(CHUNK * loops.dtype.itemsize),
                vectors=memory.scratch(CHUNK * loops.lanes * loops.dtype.itemsize),
            ),
            formula=memory.kernel(row_kernel(evaluation.formula, types)),
            streams=tuple(_stream(memory, values, job.cells) for values in evaluation.streams),
            scalars=tuple(map(memory.scalar, evaluation.scalars)),
        )

    def _kept(self, k: int, memory: Memory, sums: Mapping[Any, NDArray[Any]]) -> Kept:
        job, nest, vector = self._job, self._job.nests[k], self._job.vectors[k]
        if job.evaluation is None:
            values = _stream(memory, vector, job.cells)
        elif vector is not None and len(vector) < padded_length(job.cells):
            values = Rows(memory.scratch(CHUNK * job.dtype.itemsize))
        else:
            values = _stream(memory, vector, padded_length(job.cells))
        targets, partners = tuple(t for t in self._tables if (k, t) in sums), job.partners[k]
        if not targets or partners is None:
            return Kept(0, values, self._no_tables, self._no_tables)
        example = self._chunk, Multiplying(0, self._no_tables, self._no_tables)
        return Kept(
            memory.kernel(compiled(add_products, (nest.loops, self._lookups, targets), example)),
            values,
            self._addresses(memory, nest, partners),
            tuple(
                memory.by_part(sums.get((k, t)), job.dtype, nest.shape_of_sums(t))
                for t in self._tables
            ),
        )

    def _addresses(self, memory: Memory, nest: Nest, matrices: Matrices) -> tuple[int, ...]:
        return tuple(
            memory.packed(matrix, nest.loops.dtype, nest.shape(t))
            for t, matrix in zip(self._tables, matrices, strict=True)
        )


def _stream(memory: Memory, values: Vector | None, length: int) -> Rows:
    if values is None:
        return Rows()
    return Rows(memory.packed(values, values.dtype, (length,)), values.itemsize)
