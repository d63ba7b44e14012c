"""What a dense pass is asked to do, and the arguments and buffers that its loop needs for it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .code import Int, Rows
from .compiler import Kernel, compiled
from .dense_loop import Box, Side, Sides, Stream, Walk
from .factored import Expansion, Factored, Factors, expand
from .formula_loop import Formula, Signature, types_of
from .machine import CACHE_LINE
from .memory import Memory, Stored, aligned_zeros, rounded_up
from .products import Blocking
from .staging import SQUARE, staging_kernel
from .tile_loop import tile_kernel

Matrix = NDArray[Any]
Pair = Sequence[Matrix | None]  # one for each tensor that the formula can keep

SHORT_EDGE = 256  # below this, transposing tiles costs less than the lanes that would go unused
_PANEL_BYTES = 2**19  # of packed sides, which stay in the second-level cache
_STAGED_ROWS = 64  # at once, so that a transposition uses all of each cache line


class Edge(NamedTuple):
    """What runs along the rows, or along the columns. Matrices are components by `length`."""

    length: int
    model: Matrix | Factored | None
    partners: Sequence[Matrix | Factored | None]


class DensePass(NamedTuple):
    """Apply `formula` to offset + rows.modelᵀ·columns.model, the streams and the scalars.

    Each tensor that it keeps is multiplied with its partner on either edge, if it has one.
    """

    formula: Formula
    dtype: np.dtype[Any]
    streams: Sequence[Stored | None]
    scalars: Sequence[NDArray[Any] | None]
    offset: float
    rank: int
    rows: Edge
    columns: Edge

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.length, self.columns.length

    @property
    def transposed(self) -> "DensePass":
        streams = [None if stream is None else stream.transposed for stream in self.streams]
        return self._replace(streams=streams, rows=self.columns, columns=self.rows)


class Arguments:
    """They are valid while this object lives. Sums are stacks: one matrix, or one for each part."""

    def __init__(
        self, job: DensePass, blocking: Blocking, seats: int, row_sums: Pair, column_sums: Pair
    ) -> None:
        self._job, self._blocking, self._memory = job, blocking, Memory(seats)
        stagers = [None if stream is None else self._stager(stream) for stream in job.streams]
        if stagers[0] or (any(stagers) and job.rows.length < SHORT_EDGE):
            panel, staged_rows = blocking.tile_columns, _STAGED_ROWS
        else:
            panel, staged_rows = self._wide_panel(), blocking.band
        tile_bytes = blocking.band * blocking.tile_stride
        self.walk = Walk(
            box=Box(0, 0, 0, 0, 0),
            height=job.rows.length,
            rank=job.rank,
            panel=panel,
            staged_rows=staged_rows,
            fetched_rows=self._fetched_rows(),
            by_row=self._sides(job.rows, row_sums, blocking.band),
            by_column=self._sides(job.columns, column_sums, panel),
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
        has_model, kept = job.rows.model is not None, (job.dtype, job.dtype)
        types = Signature(job.dtype, has_model, kept, streams, types_of(job.scalars))
        return tile_kernel(job.formula, types)

    def _stager(self, stream: Stored) -> Kernel | None:
        values, width = stream.values, self._job.columns.length
        contiguous = values.shape[1] == width and values.strides[1] == values.itemsize
        if contiguous and not any(stream.lookups):
            return None
        return staging_kernel(values.itemsize, self._blocking.step)

    def _wide_panel(self) -> int:
        job, blocking = self._job, self._blocking
        sides = _count([job.columns.model, *job.columns.partners, *job.rows.partners])
        widest = max(blocking.tile_columns, _PANEL_BYTES // (sides * job.rank * blocking.size))
        panels = math.ceil(job.columns.length / widest)
        return rounded_up(math.ceil(job.columns.length / panels), blocking.step)

    def _fetched_rows(self) -> int:
        job = self._job
        products = _count([job.rows.model, *job.rows.partners, *job.columns.partners])
        return 0 if job.streams[0] is None else math.ceil(self._blocking.band / products)

    def _sides(self, edge: Edge, sums: Pair, stretch: int) -> Sides:
        model = self._side(edge.model, edge.length, stretch)
        packed_already = Side(Rows(), model.packed)
        partners = (
            packed_already if partner is edge.model else self._side(partner, edge.length, stretch)
            for partner in edge.partners
        )
        return Sides(
            model, tuple(partners), tuple(self._sums(s, edge.length, stretch) for s in sums)
        )

    def _side(self, matrix: Matrix | Factored | None, length: int, stretch: int) -> Side:
        job, memory = self._job, self._memory
        if matrix is None:
            return Side(Rows(), 0)
        packed = self._room_to_pack(stretch)
        if not isinstance(matrix, Factored):
            return Side(memory.rows(matrix, job.dtype, (job.rank, length)), packed)
        factors = self._factors(matrix, length, stretch)
        return Side(factors.buffer, packed, factors)

    def _sums(self, stack: Matrix | None, length: int, stretch: int) -> Side:
        if stack is None:
            return Side(Rows(), 0)
        addresses = self._memory.by_part(stack, self._job.dtype, (self._job.rank, length))
        return Side(Rows(addresses, length * stack.itemsize), self._room_to_pack(stretch))

    def _room_to_pack(self, stretch: int) -> Int:
        return self._memory.scratch(self._job.rank * stretch * self._job.dtype.itemsize)

    def _factors(self, side: Factored, length: int, stretch: int) -> Factors:
        job, memory, step = self._job, self._memory, self._blocking.step
        inner, run = side.factor.shape
        padded = aligned_zeros((inner, rounded_up(run, step) + step), job.dtype)
        padded[:, :run] = side.factor
        runs, stride = math.ceil(length / run), (stretch + step) * job.dtype.itemsize
        return Factors(
            kernel=memory.kernel(compiled(expand, (job.dtype,), Expansion())),
            table=memory.packed(side.table, job.dtype, (inner, job.rank, runs)),
            runs=runs,
            run=run,
            inner=inner,
            factor=memory.rows(padded, job.dtype, padded.shape),
            buffer=Rows(memory.scratch(job.rank * stride), stride),
        )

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
