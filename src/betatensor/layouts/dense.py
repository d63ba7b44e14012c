"""A pass over dense data, as a walk over tiles. No whole model, P or Q ever exists."""

from collections.abc import Hashable
from typing import NamedTuple, Protocol

from ..backends import Array, Blocks
from ..divergence import Divergence
from ..model.contraction import Memo
from ..model.curvature import paired_side
from ..model.cut import LEFT, RIGHT, Cut
from .base import PQ, Request, Terms, divergence_for
from .cells import Cells
from .formulas import DenseFormula


class DenseJob(NamedTuple):
    """Each matrix is a side: the cut's width by its rows (left), or by its columns (right).

    In a curved pass, Q's partners have a row for each pair of the side's rows.
    """

    formula: DenseFormula
    left: Array | None  # the model is leftᵀ·right; None if the formula needs no model
    right: Array | None
    left_partners: PQ  # their products with P and Q fall onto the right side
    right_partners: PQ


class Walked(NamedTuple):
    loss: Array | None
    onto_left: PQ
    onto_right: PQ


class DenseWalk(Protocol):
    @property
    def prefers_columns(self) -> bool:
        """Whether it reads and writes a factor column by column."""

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked: ...


class DenseData(NamedTuple):
    divergence: Divergence
    cut: Cut
    cells: Cells
    walk: DenseWalk

    def _q_needs_no_pass(self, curved: bool) -> bool:
        return divergence_for(self, curved).q_is_polynomial and not self.cells.weighted

    def arranged(self, block: Array) -> Array:
        if not self.walk.prefers_columns or block.ndim != 2:
            return block
        return self.divergence.backend.compact(block.mT, block.mT.shape).mT

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        shares_p = divergence_for(self, curved).chi1_is_reference
        return None if shares_p and self._q_needs_no_pass(curved) else self.cut.side_of(k)

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        backend, cut = self.divergence.backend, self.cut
        # The loss of zeros is the model's contraction with Q, which an update needs anyway.
        is_a_power = not (request.curved or self.divergence.q_depends_on_data)
        loss_from_q = request.with_loss and self.cells.all_zeros and is_a_power
        targets = request.targets or ((len(request.reference) - 1,) if loss_from_q else ())
        sides = {cut.side_of(k) for k in targets}
        job = self._job(request, sides, request.with_loss and not loss_from_q, memo)
        loss, *products = self.walk.run(job, cut, self.cells)

        terms = Terms.of(backend, loss, zip(cut.sides, products, strict=True), request.curved)
        if self._q_needs_no_pass(request.curved):
            terms = terms.with_closed_form(self.divergence, cut.model, request)
        if loss_from_q:
            k = targets[0]
            shares = terms.q[k].onto(k, request.reference, memo) * request.reference[k]
            return terms._replace(loss=backend.xp.sum(backend.widen(shares)) / self.divergence.beta)
        return terms

    def _job(self, request: Request, sides: set[int], with_loss: bool, memo: Memo) -> DenseJob:
        """The job whose products fall onto `sides`."""
        with_q, backend = not self._q_needs_no_pass(request.curved), self.divergence.backend
        # Without Q, the quadratic's N is the data, as P is.
        divergence = divergence_for(self, request.curved and with_q)

        def matrix(side: int, blocks: Blocks) -> Array:
            return self.cut.sides[side].matrix(backend, blocks, memo)

        def partners(side: int) -> PQ:
            if 1 - side not in sides:
                return PQ(None, None)
            has_p = divergence.zeros_have_p or not self.cells.all_zeros
            p = matrix(side, request.chi1) if has_p else None
            if with_q and request.curved:
                return PQ(p, paired_side(backend, self.cut.sides[side], request.chi2, memo))
            return PQ(p, matrix(side, request.chi2) if with_q else None)

        left_partners, right_partners = partners(LEFT), partners(RIGHT)
        left = right = None
        if with_loss or with_q or not divergence.p_is_data or self.cells.x is None:
            left, right = matrix(LEFT, request.reference), matrix(RIGHT, request.reference)
        formula = DenseFormula(divergence, self.cells.has_nan, with_loss, with_q)
        return DenseJob(formula, left, right, left_partners, right_partners)
