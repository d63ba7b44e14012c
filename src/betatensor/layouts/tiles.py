"""The walk over dense tiles in array operations, for any backend and device."""

import math
from typing import NamedTuple

from ..backends import WHOLE, Array, Backend, Span, Visited
from ..model.cut import Cut
from .base import PQ
from .cells import Cells
from .dense import DenseJob, Walked

_WIDE = 32  # from this width of a cut, large products matter more than staying in cache


class TileWalk(NamedTuple):
    height: int
    width: int
    prefers_columns: bool = False

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked:
        backend, offset = cells.backend, job.formula.divergence.offset
        cells = cells.as_matrices(cut)
        window, matmul = backend.window, backend.matmul
        right = None if job.right is None else _with_offset(backend, job.right, offset)
        by_row = job.left_partners.present()
        # BLAS is fastest when the summed index is the slow one of the partner.
        by_column = {
            name: backend.compact(matrix.mT, matrix.mT.shape).mT
            for name, matrix in job.right_partners.present().items()
        }

        def band(rows: Span) -> Visited:
            left = None
            if job.left is not None:
                left = _with_offset(backend, window(job.left, WHOLE, rows), offset).mT

            def tile(columns: Span) -> Visited:
                y = None if left is None else matmul(left, window(right, WHOLE, columns))
                powered = job.formula(y, *cells.stored(rows, columns), cells.unit, cells.floor)
                onto_right = [
                    matmul(window(partner, WHOLE, rows), getattr(powered, name))
                    for name, partner in by_row.items()
                ]
                sums = [
                    matmul(window(partner, WHOLE, columns), getattr(powered, name).mT)
                    for name, partner in by_column.items()
                ]
                if job.formula.with_loss:
                    sums.append(powered.loss)
                return onto_right, sums

            # What the tiles of a band join, the bands add up; and the other way round.
            onto_right, sums = backend.sweep(cut.shape[1], self.width, tile)
            onto_left, loss = sums[: len(by_column)], sums[len(by_column) :]
            return onto_left, [*onto_right, *loss]

        onto_left, sums = backend.sweep(cut.shape[0], self.height, band)
        return Walked(
            loss=sums[-1] if job.formula.with_loss else None,
            onto_left=PQ(**dict(zip(by_column, onto_left, strict=True))),
            onto_right=PQ(**dict(zip(by_row, sums[: len(by_row)], strict=True))),
        )


def _with_offset(backend: Backend, side: Array, offset: float) -> Array:
    """A first row on both sides makes their product include the offset, at almost no cost.

    Sums that start from it are also never subnormal, which is slow on many processors.
    """
    shape, root = (1, side.shape[1]), math.sqrt(offset)
    row = backend.xp.full(shape, root, dtype=side.dtype, device=backend.device)
    return backend.xp.concat([row, side])


def tile_shape(cut: Cut, cells: int) -> tuple[int, int]:
    """Whole rows if enough of them fit, since those are contiguous; else a squarer tile."""
    height, width = cut.shape
    cells *= 3 if cut.width >= _WIDE and cells < 2**18 else 1
    # Each tile reads and writes a stretch of the right side, which should be smaller than it.
    enough_rows = min(height, max(16, 2 * cut.width), math.isqrt(cells))
    if enough_rows * width > cells:
        rows = min(height, max(64, 2 * cut.width), math.isqrt(cells))
        width = _evenly(width, max(1, cells // _evenly(height, rows)))
    return _evenly(height, max(1, cells // width)), width


def _evenly(length: int, step: int) -> int:
    return math.ceil(length / math.ceil(length / step))
