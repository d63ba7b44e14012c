"""Running a dense pass: which way the vectors lie, the buffers, and each thread's share."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import team
from .code import Rows, flattened
from .compiler import Kernel, compiled, host
from .dense_loop import Box, Side, Sides, Stream, Walk, walk_box
from .factored import Expansion, Factored, Factors, expand
from .formula_loop import Formula, Signature, formula_kernel
from .memory import CACHE_LINE, Memory, Stored, aligned_zeros, rounded_up
from .products import Blocking
from .staging import SQUARE, staging_kernel

Matrix = NDArray[Any]
Pair = Sequence[Matrix | None]  # one for each tensor that the formula can keep

SHORT_EDGE = 256  # below this, transposing tiles costs less than the lanes that would go unused
_PANEL_BYTES = 2**19  # of packed sides, which stay in the second-level cache
_STAGED_ROWS = 64  # at once, so that a transposition uses all of each cache line
_MOST_ROWS = 2**13  # in one call; a float32 sum over many more would lose digits
_MOST_WORK = 2**28  # cells times rank in one call, so that an interrupt is answered


class Edge(NamedTuple):
    """What runs along the rows, or along the columns. Matrices are components by `length`."""

    length: int
    model: Matrix | Factored | None
    partners: Sequence[Matrix | Factored | None]


class Walked(NamedTuple):
    total: float
    onto_rows: Pair
    onto_columns: Pair


@dataclass(frozen=True)
class DensePass:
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

    def run(self) -> Walked:
        if self.columns.length >= min(SHORT_EDGE, self.rows.length):
            return _Runner(self).run()
        streams = [stream and stream.transposed for stream in self.streams]
        settings = self.scalars, self.offset, self.rank, self.columns, self.rows
        walked = _Runner(DensePass(self.formula, self.dtype, streams, *settings)).run()
        return Walked(walked.total, walked.onto_columns, walked.onto_rows)


def thin_product(thin: Matrix, matrix: Matrix) -> Any:
    """`thin @ matrix`, in one walk over `matrix` in the order of its storage."""
    summed, kept = Edge(len(matrix), None, (thin, None)), Edge(matrix.shape[1], None, (None, None))
    is_row_major = matrix.flags.c_contiguous
    walked = DensePass(
        formula=_as_stored,
        dtype=thin.dtype,
        streams=(Stored(matrix if is_row_major else matrix.T), None, None),
        scalars=(None, None),
        offset=0.0,
        rank=len(thin),
        rows=summed if is_row_major else kept,
        columns=kept if is_row_major else summed,
    ).run()
    return (walked.onto_columns if is_row_major else walked.onto_rows)[0]


def _as_stored(y: None, x: Any, *unused: None) -> tuple[Any, None, None]:
    return x, None, None


class _Runner:
    """Threads share the longer edge. Each has its own sums along the shorter one."""

    def __init__(self, job: DensePass) -> None:
        self._job, self._blocking = job, Blocking(host(), job.dtype)
        self._shape = job.rows.length, job.columns.length
        self._shares_rows = job.rows.length > job.columns.length
        self._formula = formula_kernel(job.formula, self._signature())
        self._stagers = [stream and self._stager(stream) for stream in job.streams]
        self._panel = self._panel_width()
        is_narrow = self._panel <= self._blocking.tile_columns
        self._staged_rows = _STAGED_ROWS if is_narrow else self._blocking.band
        self._shared = self._row_sums() if self._shares_rows else self._column_sums()

    def run(self) -> Walked:
        (total, short), *others = team.share_out(self._run_share, self._pieces())
        for other_total, other_short in others:
            total += other_total
            for sums, more in zip(short, other_short, strict=True):
                if sums is not None:
                    sums += more
        if self._shares_rows:
            return Walked(total, self._shared, short)
        return Walked(total, short, self._shared)

    def _signature(self) -> Signature:
        job = self._job
        return Signature(
            job.dtype,
            job.rows.model is not None,
            (job.dtype, job.dtype),
            tuple(None if stream is None else stream.values.dtype for stream in job.streams),
            tuple(None if scalar is None else scalar.dtype for scalar in job.scalars),
        )

    def _stager(self, stream: Stored) -> Kernel | None:
        values = stream.values
        contiguous = values.shape[1] == self._shape[1] and values.strides[1] == values.itemsize
        if contiguous and not any(stream.lookups):
            return None
        return staging_kernel(values.itemsize, self._blocking.step)

    def _panel_width(self) -> int:
        job, blocking = self._job, self._blocking
        if any(self._stagers) and (self._stagers[0] or job.rows.length < SHORT_EDGE):
            return blocking.tile_columns  # so that many rows can be staged at once
        sides = [job.columns.model, *job.columns.partners, *job.rows.partners]
        column_bytes = job.rank * blocking.size * max(1, sum(side is not None for side in sides))
        widest = max(blocking.tile_columns, _PANEL_BYTES // column_bytes)
        return rounded_up(_evenly(job.columns.length, widest), blocking.step)

    def _fetched_rows(self) -> int:
        job = self._job
        products = [job.rows.model, *job.rows.partners, *job.columns.partners]
        if job.streams[0] is None:
            return 0
        return math.ceil(self._blocking.band / sum(side is not None for side in products))

    def _row_sums(self) -> Pair:
        shape, partners = (self._job.rank, self._shape[0]), self._job.columns.partners
        return [None if p is None else np.zeros(shape, self._job.dtype) for p in partners]

    def _column_sums(self) -> Pair:
        shape, partners = (self._job.rank, self._shape[1]), self._job.rows.partners
        return [None if p is None else np.empty(shape, self._job.dtype) for p in partners]

    def _pieces(self) -> list[range]:
        """Stretches of the longer edge: as many for each thread, and none too long."""
        long, short = max(self._shape), min(self._shape)
        longest = _MOST_WORK // (min(short, _MOST_ROWS) * max(16, self._job.rank))
        unit = self._blocking.step
        if self._shares_rows:
            longest, unit = min(longest, _MOST_ROWS), self._blocking.band
        count = rounded_up(math.ceil(long / max(1, longest)), team.size())
        step = rounded_up(math.ceil(long / count), unit)
        return [range(start, min(start + step, long)) for start in range(0, long, step)]

    def _run_share(self, pieces: Iterable[range]) -> tuple[float, Pair]:
        short = self._column_sums() if self._shares_rows else self._row_sums()
        sums = (self._shared, short) if self._shares_rows else (short, self._shared)
        memory = Memory()
        walk = self._arguments(memory, *sums)
        kernel, total = compiled(walk_box, (self._job.dtype,), walk), 0.0
        after_box = flattened(walk[1:])
        for number, piece in enumerate(pieces):
            for start in range(0, min(self._shape), _MOST_ROWS):
                across = start, min(start + _MOST_ROWS, *self._shape)
                if self._shares_rows:
                    box = Box(piece.start, piece.stop, *across, overwrites=number == 0)
                else:
                    box = Box(*across, piece.start, piece.stop, overwrites=start == 0)
                total += kernel([*box, *after_box])
        return total, short

    def _arguments(self, memory: Memory, row_sums: Pair, column_sums: Pair) -> Walk:
        job, blocking = self._job, self._blocking
        tile_bytes = blocking.band * blocking.tile_stride
        return Walk(
            box=Box(0, 0, 0, 0, 0),
            height=job.rows.length,
            rank=job.rank,
            panel=self._panel,
            staged_rows=self._staged_rows,
            fetched_rows=self._fetched_rows(),
            by_row=self._sides(memory, job.rows, row_sums, blocking.band),
            by_column=self._sides(memory, job.columns, column_sums, self._panel),
            tiles=(memory.scratch(tile_bytes), memory.scratch(tile_bytes)),
            formula=memory.kernel(self._formula),
            streams=tuple(
                Stream() if stream is None else self._stream(memory, stream, stager)
                for stream, stager in zip(job.streams, self._stagers, strict=True)
            ),
            scalars=tuple(map(memory.scalar, job.scalars)),
            offset=memory.scalar(np.array(job.offset, job.dtype)),
        )

    def _sides(self, memory: Memory, edge: Edge, sums: Pair, stretch: int) -> Sides:
        job = self._job

        def side(matrix: Matrix | Factored | None) -> Side:
            if matrix is None:
                return Side(Rows(), 0)
            packed = memory.scratch(job.rank * stretch * job.dtype.itemsize)
            if isinstance(matrix, Factored):
                factors = self._factors(memory, matrix, edge.length, stretch)
                return Side(factors.buffer, packed, factors)
            return Side(memory.rows(matrix, job.dtype, (job.rank, edge.length)), packed)

        model = side(edge.model)
        # A partner that is the model's own side is packed already.
        again = Side(Rows(), model.packed)
        partners = (again if p is edge.model else side(p) for p in edge.partners)
        return Sides(model, tuple(partners), tuple(map(side, sums)))

    def _factors(self, memory: Memory, side: Factored, length: int, stretch: int) -> Factors:
        job, step, (inner, run) = self._job, self._blocking.step, side.factor.shape
        padded = aligned_zeros((inner, rounded_up(run, step) + step), job.dtype)
        padded[:, :run] = side.factor
        runs, stride = -(-length // run), (stretch + step) * job.dtype.itemsize
        return Factors(
            kernel=memory.kernel(compiled(expand, (job.dtype,), Expansion())),
            table=memory.packed(side.table, job.dtype, (inner, job.rank, runs)),
            runs=runs,
            run=run,
            inner=inner,
            factor=memory.rows(padded, job.dtype, padded.shape),
            buffer=Rows(memory.scratch(job.rank * stride), stride),
        )

    def _stream(self, memory: Memory, stream: Stored, stager: Kernel | None) -> Stream:
        size, place = stream.values.itemsize, memory.stored(stream, self._shape)
        if stager is None:
            return Stream(*place, size)
        stride = self._blocking.tile_columns * size + CACHE_LINE
        start = memory.scratch((SQUARE + self._staged_rows + SQUARE) * stride)
        return Stream(*place, size, memory.kernel(stager), Rows(start + SQUARE * stride, stride))


def _evenly(length: int, longest: int) -> int:
    return math.ceil(length / math.ceil(length / longest))
