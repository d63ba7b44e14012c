"""The arguments and buffers of a dense pass's loop."""

import math
from collections.abc import Sequence

import numpy as np

from ..formula_loop import Signature, types_of
from ..language.code import Rows
from ..language.machine import CACHE_LINE
from ..running.compiler import Kernel
from ..running.memory import Memory, Stored, rounded_up
from .job import SHORT_EDGE, DensePass, Edge, Matrix, Pair
from .loop import Box, Side, Sides, Stream, Walk
from .products import Blocking
from .staging import SQUARE, staging_kernel
from .tile_loop import tile_kernel

_PANEL_BYTES = 2**19  # of packed sides, which stay in the second-level cache
_STAGED_ROWS = 64  # at once, so that a transposition uses all of each cache line


class WalkBuilder:
    """Each edge has `sums`, which are stacks of one matrix or of one for each part."""

    def __init__(
        self, job: DensePass, sums: Sequence[Pair], blocking: Blocking, memory: Memory
    ) -> None:
        self._job, self._sums, self._blocking, self._memory = job, sums, blocking, memory

    def walk(self) -> Walk:
        """Valid while the memory lives."""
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
            by_row=self._sides(job.rows, self._sums[0], blocking.band),
            by_column=self._sides(job.columns, self._sums[1], panel),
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
        sides = job.rows.model, *job.rows.partners, *job.columns.partners
        products = max(1, sum(side is not None for side in sides))
        return 0 if job.streams[0] is None else math.ceil(self._blocking.band / products)

    def _sides(self, edge: Edge, stacks: Pair, stretch: int) -> Sides:
        model = self._side(edge.model, edge.length, stretch)
        packed_already = Side(Rows(), model.packed, model.rank)
        partners = (
            packed_already if partner is edge.model else self._side(partner, edge.length, stretch)
            for partner in edge.partners
        )
        sums = (
            self._stacked_side(stack, rank, edge.length, stretch)
            for stack, rank in zip(stacks, self._job.ranks, strict=True)
        )
        return Sides(model, tuple(partners), tuple(sums))

    def _side(self, side: Matrix | None, length: int, stretch: int) -> Side:
        if side is None:
            return Side(Rows(), Rows(), self._job.rank)
        return self._stacked_side(side[None], len(side), length, stretch)

    def _stacked_side(self, stack: Matrix | None, rank: int, length: int, stretch: int) -> Side:
        if stack is None:
            return Side(Rows(), Rows())
        dtype = self._job.dtype
        rows = Rows(self._memory.by_part(stack, dtype, (rank, length)), length * dtype.itemsize)
        return Side(rows, self._room_to_pack(rank, stretch), rank)

    def _room_to_pack(self, rank: int, stretch: int) -> Rows:
        stride = stretch * self._job.dtype.itemsize
        if stretch > self._blocking.band:  # an odd number of lines puts the rows in different sets
            stride = rounded_up(stride, 2 * CACHE_LINE) + CACHE_LINE
        return Rows(self._memory.scratch(rank * stride), stride)

    def _stream(self, stream: Stored, stager: Kernel | None, staged_rows: int) -> Stream:
        memory, size = self._memory, stream.values.itemsize
        place = memory.stored(stream, self._job.shape)
        if stager is None:
            return Stream(*place, size)
        stride = self._blocking.tile_columns * size + CACHE_LINE
        rows = min(staged_rows, self._job.rows.length)
        start = memory.scratch((SQUARE + rows + SQUARE) * stride)
        return Stream(*place, size, memory.kernel(stager), Rows(start + SQUARE * stride, stride))
