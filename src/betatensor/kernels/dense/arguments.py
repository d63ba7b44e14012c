"""The arguments and buffers of a dense pass's loop. Later passes of its outline use them again."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..formula_loop import Signature, types_of
from ..language.code import Int, Rows
from ..language.machine import CACHE_LINE
from ..running.compiler import Kernel, compiled
from ..running.memory import Memory, Stored, rounded_up
from ..transposing import SQUARE
from .factored import Expansion, Factored, Factors, expand, padded_length
from .job import SHORT_EDGE, DensePass, Edge, Pair
from .loop import Box, Side, Sides, Stream, Walk
from .products import Blocking
from .staging import staging_kernel
from .tile_loop import tile_kernel

_PANEL_BYTES = 2**19  # of packed sides, which stay in the second-level cache
_STAGED_ROWS = 64  # at once, so that a transposition uses all of each cache line


class Operands(NamedTuple):
    """What changes from pass to pass: for the rows, and for the columns."""

    edges: tuple[Edge, Edge]
    sums: tuple[Pair, Pair]  # stacks of one matrix, or of one for each part
    memory: Memory


def walk_of(job: DensePass, blocking: Blocking, memory: Memory) -> Walk:
    """Valid while `memory` lives. The arguments that change are functions of the `Operands`."""
    return _Builder(job, blocking, memory).walk()


class _Builder:
    """Its functions must not hold on to the job, or its sides would outlive their pass."""

    def __init__(self, job: DensePass, blocking: Blocking, memory: Memory) -> None:
        self._job, self._blocking, self._memory = job, blocking, memory
        # Like the stagers, it is compiled even if unused, so that another shape compiles nothing.
        self._expander = compiled(expand, (job.dtype,), Expansion())

    def walk(self) -> Walk:
        job, blocking = self._job, self._blocking
        stagers = [None if stream is None else self._stager(stream) for stream in job.streams]
        if stagers[0] or (any(stagers) and job.rows.length < SHORT_EDGE):
            panel, staged_rows = blocking.tile_columns, _STAGED_ROWS
        else:
            panel, staged_rows = self._wide_panel(), blocking.band
        tile_bytes = blocking.band * blocking.tile_stride
        return Walk(
            box=Box(0, 0, 0, 0, 0, 0),
            height=job.rows.length,
            panel=panel,
            staged_rows=staged_rows,
            fetched_rows=self._fetched_rows(),
            by_row=self._sides(0, blocking.band),
            by_column=self._sides(1, panel),
            tiles=(self._memory.scratch(tile_bytes), self._memory.scratch(tile_bytes)),
            formula=self._memory.kernel(self._formula()),
            streams=tuple(
                Stream() if stream is None else self._stream(stream, stager, staged_rows)
                for stream, stager in zip(job.streams, stagers, strict=True)
            ),
            scalars=tuple(map(self._memory.scalar, job.scalars)),
            offset=self._memory.scalar(np.array(job.offset, job.dtype)),
        )

    def _formula(self) -> Kernel:
        job = self._job
        streams = types_of([None if stream is None else stream.values for stream in job.streams])
        has_model = job.rows.model is not None
        kept = job.dtype, job.dtype if job.keeps_both else None
        types = Signature(job.dtype, has_model, kept, streams, types_of(job.scalars))
        return tile_kernel(job.formula, types)

    def _stager(self, stream: Stored) -> Kernel | None:
        values, width = stream.values, self._job.columns.length
        contiguous = values.shape[1] == width and values.strides[1] == values.itemsize
        stager = staging_kernel(values.itemsize, self._blocking.step)
        return None if contiguous and not any(stream.lookups) else stager

    def _wide_panel(self) -> int:
        job, blocking = self._job, self._blocking
        sides = [job.columns.model, *job.columns.partners, *job.rows.partners]
        rows = sum(side.shape[0] for side in sides if side is not None) or job.rank
        widest = max(blocking.tile_columns, _PANEL_BYTES // (rows * blocking.size))
        panels = math.ceil(job.columns.length / widest)
        return rounded_up(math.ceil(job.columns.length / panels), blocking.step)

    def _fetched_rows(self) -> int:
        job = self._job
        products = _count([job.rows.model, *job.rows.partners, *job.columns.partners])
        return 0 if job.streams[0] is None else math.ceil(self._blocking.band / products)

    def _sides(self, axis: int, stretch: int) -> Sides:
        edge, opposite = self._job.edges[axis], self._job.edges[1 - axis]
        model = self._side(axis, 0, stretch)
        packed_already = Side(Rows(), model.packed, model.rank)
        partners = (
            packed_already if edge.is_model(partner) else self._side(axis, 1 + k, stretch)
            for k, partner in enumerate(edge.partners)
        )
        sums = (
            Side(Rows(), Rows()) if partner is None else self._sums(axis, k, stretch)
            for k, partner in enumerate(opposite.partners)
        )
        return Sides(model, tuple(partners), tuple(sums))

    def _side(self, axis: int, number: int, stretch: int) -> Side:
        job, length = self._job, self._job.shape[axis]
        side, dtype = job.edges[axis].sides[number], job.dtype
        if side is None:
            return Side(Rows(), Rows(), job.rank)
        rank = side.shape[0]

        def current(now: Operands) -> Any:
            return now.edges[axis].sides[number]

        if isinstance(side, Factored):
            assert axis == 1, "Only a long side is factored, and vectors run along it."
            return self._factored_side(current, len(side.factor), side.run, stretch)

        def address(now: Operands) -> int:
            return now.memory.packed(current(now), dtype, (rank, length))

        return Side(Rows(address, length * dtype.itemsize), self._room_to_pack(rank, stretch), rank)

    def _sums(self, axis: int, k: int, stretch: int) -> Side:
        dtype, rank, length = self._job.dtype, self._job.ranks[k], self._job.shape[axis]

        def address(now: Operands) -> Int:
            return now.memory.by_part(now.sums[axis][k], dtype, (rank, length))

        return Side(Rows(address, length * dtype.itemsize), self._room_to_pack(rank, stretch), rank)

    def _room_to_pack(self, rank: int, stretch: int) -> Rows:
        stride = stretch * self._job.dtype.itemsize
        if stretch > self._blocking.band:  # an odd number of lines puts the rows in different sets
            stride = rounded_up(stride, 2 * CACHE_LINE) + CACHE_LINE
        return Rows(self._memory.scratch(rank * stride), stride)

    def _factored_side(
        self, current: Callable[[Operands], Factored], inner: int, run: int, stretch: int
    ) -> Side:
        dtype, rank, step = self._job.dtype, self._job.rank, self._blocking.step
        runs, padded = math.ceil(self._job.columns.length / run), padded_length(run, dtype)

        def factor(now: Operands) -> int:
            return now.memory.packed(current(now).factor, dtype, (inner, padded))

        def table(now: Operands) -> int:
            return now.memory.packed(current(now).table, dtype, (inner, rank, runs))

        factors = Factors(self._memory.kernel(self._expander), table, runs, run, inner)
        packed = self._room_to_pack(rank, stretch + step)
        return Side(Rows(factor, padded * dtype.itemsize), packed, rank, factors)

    def _stream(self, stream: Stored, stager: Kernel | None, staged_rows: int) -> Stream:
        memory, size = self._memory, stream.values.itemsize
        place = memory.stored(stream, self._job.shape)
        if stager is None:
            return Stream(*place, size)
        stride = self._blocking.tile_columns * size + CACHE_LINE
        rows = min(staged_rows, self._job.rows.length)
        start = memory.scratch((SQUARE + rows + SQUARE) * stride)
        return Stream(*place, size, memory.kernel(stager), Rows(start + SQUARE * stride, stride))


def _count(sides: Sequence[object]) -> int:
    return max(1, sum(side is not None for side in sides))
