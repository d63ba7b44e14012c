"""A pass over dense data in cache-sized tiles. No whole model, P or Q ever exists."""

import itertools
import math
from collections.abc import Hashable
from typing import NamedTuple

from ..backends import WHOLE, Array, Backend, Blocks, Span, Visited
from ..divergence import Divergence, Powered
from ..model.contraction import Memo
from ..model.cut import LEFT, RIGHT, Cut
from ..model.moments import Moments
from ..model.tree import Pullback
from .base import Request, Term, Terms
from .cells import Cells

P, Q = 0, 1  # positions in Powered

_WIDE = 32  # from this width of a cut, large products matter more than staying in cache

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
        meets = {} if self.cells.all_zeros else {P: request.chi1}
        if not self._q_needs_no_pass:
            meets[Q] = request.chi2
        # The loss of zeros is the model's contraction with Q, so a product has it for free.
        loss_from_q = request.with_loss and self.cells.all_zeros
        sides = sorted({cut.side_of(k) for k in request.targets}) or [RIGHT] * loss_from_q
        partners: Partners = ({}, {})
        for side, (tensor, blocks) in itertools.product(sides, meets.items()):
            partners[side][tensor] = cut.sides[1 - side].matrix(backend, blocks, memo)
        with_loss = request.with_loss and not loss_from_q
        loss, products = self._walk(request.reference, partners, with_loss, memo)
        if loss_from_q:
            own = cut.sides[sides[0]].matrix(backend, request.reference, memo)
            loss = _wide_dot(backend, products[sides[0]][0], own) / self.divergence.beta

        terms: tuple[dict[int, Term], dict[int, Term]] = ({}, {})
        for tree, tensors, matrices in zip(cut.sides, partners, products, strict=True):
            for tensor, matrix in zip(tensors, matrices, strict=True):
                terms[tensor].update(dict.fromkeys(tree.blocks, Pullback(backend, tree, matrix)))
        if self._q_needs_no_pass:
            q = Moments.of_power(backend, cut.model, request.reference, self.divergence.beta - 1)
            terms[Q].update(dict.fromkeys(request.targets, q))
        return Terms(loss, *terms)

    def _walk(
        self, reference: Blocks, partners: Partners, with_loss: bool, memo: Memo
    ) -> tuple[Array | None, tuple[list[Array], list[Array]]]:
        """Walk the tiles; return the loss, and for each side its products with `partners`."""
        divergence, backend, cells = self.divergence, self.divergence.backend, self.cells
        window, matmul, count = backend.window, backend.matmul, len(partners[LEFT])
        (height, width), (tile_height, tile_width) = self.cut.shape, self.tile
        needs_model = with_loss or not (divergence.p_is_data and self._q_needs_no_pass)
        left = right = None
        if needs_model:
            left, right = (tree.matrix(backend, reference, memo) for tree in self.cut.sides)
            right = self._with_offset(right)
        # BLAS is fastest when the summed index is the slow one of the partner.
        by_column = [(t, backend.compact(m.mT, m.mT.shape).mT) for t, m in partners[LEFT].items()]
        by_row = list(partners[RIGHT].items())

        def band(rows: Span) -> Visited:
            left_band = self._with_offset(window(left, WHOLE, rows)).mT if needs_model else None

            def tile(columns: Span) -> Visited:
                x, weights = cells.read(rows, columns)
                y = matmul(left_band, window(right, WHOLE, columns)) if needs_model else None
                if y is None:
                    powered = Powered(x, None, None)
                elif x is None:
                    powered = Powered(None, divergence.q(y, weights), None)
                else:
                    powered = divergence.powered(x, y, weights, with_loss)
                onto_left = [matmul(window(m, WHOLE, columns), powered[t].mT) for t, m in by_column]
                onto_right = [matmul(window(m, WHOLE, rows), powered[t]) for t, m in by_row]
                return onto_right, [*onto_left, powered.loss] if with_loss else onto_left

            onto_right, totals = backend.sweep(width, tile_width, tile)
            return totals[:count], [*onto_right, *totals[count:]]

        onto_left, totals = backend.sweep(height, tile_height, band)
        onto_right = list(totals)
        return onto_right.pop() if with_loss else None, (list(onto_left), onto_right)

    def _with_offset(self, side: Array) -> Array:
        """A first row on both sides makes their product include the offset, at almost no cost.

        Sums that start from it are also never subnormal, which is slow on many processors.
        """
        backend, root = self.divergence.backend, math.sqrt(self.divergence.offset)
        row = backend.xp.full((1, side.shape[1]), root, dtype=side.dtype, device=backend.device)
        return backend.xp.concat([row, side])


def _wide_dot(backend: Backend, a: Array, b: Array) -> Array:
    """The sum of `a * b`, added up in the wide type from short stretches."""
    a, b = backend.xp.reshape(a, (-1,)), backend.xp.reshape(b, (-1,))

    def visit(span: Span) -> Visited:
        return [], [backend.widen(backend.dot(backend.window(a, span), backend.window(b, span)))]

    return backend.sweep(a.shape[0], backend.tile_cells, visit)[1][0]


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
