"""A pass over dense data in cache-sized tiles. No whole model, P or Q ever exists."""

import math
from collections.abc import Hashable
from typing import NamedTuple

from ..backends import WHOLE, Array, Span, Visited
from ..divergence import Divergence, Powered
from ..model.contraction import Memo
from ..model.cut import LEFT, RIGHT, Cut
from ..model.moments import Moments
from ..model.tree import Pullback
from .base import Request, Term, Terms
from .cells import Cells

P, Q = 0, 1  # positions in Powered

# For each side, the tensors to multiply onto it, each with the matrix of the other side.
Partners = tuple[dict[int, Array], dict[int, Array]]


class DenseData(NamedTuple):
    divergence: Divergence
    cut: Cut
    cells: Cells
    tile: tuple[int, int]

    @property
    def _q_needs_no_pass(self) -> bool:
        return self.divergence.q_is_polynomial and not self.cells.weighted

    def pass_of(self, k: int) -> Hashable:
        one_serves_all = self._q_needs_no_pass and self.divergence.chi1_is_reference
        return None if one_serves_all else self.cut.side_of(k)

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        backend, cut = self.divergence.backend, self.cut
        meets = {} if self.cells.x is None else {P: request.chi1}
        if not self._q_needs_no_pass:
            meets[Q] = request.chi2
        partners: Partners = ({}, {})
        for side in sorted({cut.side_of(k) for k in request.targets}):
            for tensor, blocks in meets.items():
                partners[side][tensor] = cut.sides[1 - side].matrix(backend, blocks, memo)
        loss, products = self._walk(request, partners, memo)

        terms: tuple[dict[int, Term], dict[int, Term]] = ({}, {})
        for tree, tensors, matrices in zip(cut.sides, partners, products, strict=True):
            for tensor, matrix in zip(tensors, matrices, strict=True):
                terms[tensor].update(dict.fromkeys(tree.blocks, Pullback(backend, tree, matrix)))
        if self._q_needs_no_pass:
            q = Moments.of_power(backend, cut.model, request.reference, self.divergence.beta - 1)
            terms[Q].update(dict.fromkeys(request.targets, q))
        return Terms(loss, *terms)

    def _walk(
        self, request: Request, partners: Partners, memo: Memo
    ) -> tuple[Array | None, tuple[list[Array], list[Array]]]:
        """Walk the tiles; return the loss, and for each side its products with `partners`."""
        divergence, backend = self.divergence, self.divergence.backend
        with_loss, count = request.with_loss, len(partners[LEFT])
        needs_model = with_loss or not (divergence.p_is_data and self._q_needs_no_pass)
        # With this added to both sides, none of their products is subnormal, which would be slow.
        lift = math.sqrt(divergence.tiny)
        left = right = None
        if needs_model:
            left, right = (t.matrix(backend, request.reference, memo) for t in self.cut.sides)
            right = right + lift
        # BLAS is fastest with the summed index first in both partners.
        by_column = {t: backend.compact(m.mT, m.mT.shape) for t, m in partners[LEFT].items()}

        def band(rows: Span) -> Visited:
            left_band = (backend.window(left, WHOLE, rows) + lift).mT if needs_model else None
            by_row = {t: backend.window(m, WHOLE, rows) for t, m in partners[RIGHT].items()}

            def tile(columns: Span) -> Visited:
                x, weights = self.cells.read(rows, columns)
                if needs_model:
                    y = left_band @ backend.window(right, WHOLE, columns)
                    powered = divergence.powered(x, y, weights, with_loss)
                else:
                    powered = Powered(x, None, None)
                onto_left = [
                    backend.window(m, columns, WHOLE).mT @ powered[t].mT
                    for t, m in by_column.items()
                ]
                onto_right = [m @ powered[t] for t, m in by_row.items()]
                return onto_right, onto_left + [powered.loss] * with_loss

            onto_right, totals = backend.sweep(self.cut.shape[1], self.tile[1], tile)
            return totals[:count], [*onto_right, *totals[count:]]

        onto_left, totals = backend.sweep(self.cut.shape[0], self.tile[0], band)
        onto_right = list(totals)
        return onto_right.pop() if with_loss else None, (list(onto_left), onto_right)


def tile_shape(cut: Cut, cells: int) -> tuple[int, int]:
    """Whole rows if enough of them fit, since those are contiguous; else a squarer tile."""
    height, width = cut.shape
    # Each tile reads and writes a stretch of the right side, which should be smaller than it.
    enough_rows = min(height, max(16, 2 * cut.width), math.isqrt(cells))
    if enough_rows * width > cells:
        rows = min(height, max(64, 2 * cut.width), math.isqrt(cells))
        width = _evenly(width, max(1, cells // _evenly(height, rows)))
    return _evenly(height, max(1, cells // width)), width


def _evenly(length: int, step: int) -> int:
    return math.ceil(length / math.ceil(length / step))
