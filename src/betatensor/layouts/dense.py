"""A pass over dense data, as a walk over tiles. No whole model, P or Q ever exists."""

from collections.abc import Hashable
from typing import Any, NamedTuple, Protocol

from ..backends import Array, Backend, Blocks
from ..divergence import Divergence
from ..model.contraction import Memo
from ..model.cut import LEFT, RIGHT, Cut
from ..model.moments import Moments
from ..model.tree import Pullback
from .base import PQ, Request, Term, Terms
from .cells import Cells
from .formulas import DenseFormula


class DenseJob(NamedTuple):
    """Each matrix is a side: the cut's width by its rows (left), or by its columns (right)."""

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
    def fused(self) -> bool: ...

    def side(self, cut: Cut, side: int, backend: Backend, blocks: Blocks, memo: Memo) -> Any:
        """One side of the model of `blocks`, in the form that `run` takes."""

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked: ...


class DenseData(NamedTuple):
    divergence: Divergence
    cut: Cut
    cells: Cells
    walk: DenseWalk

    @property
    def fused(self) -> bool:
        return self.walk.fused

    @property
    def _q_needs_no_pass(self) -> bool:
        return self.divergence.q_is_polynomial and not self.cells.weighted

    def arranged(self, block: Array) -> Array:
        if not self.fused or block.ndim != 2:
            return block
        return self.divergence.backend.compact(block.mT, block.mT.shape).mT

    def pass_of(self, k: int) -> Hashable:
        one_serves_all = self._q_needs_no_pass and self.divergence.chi1_is_reference
        return None if one_serves_all else self.cut.side_of(k)

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        backend, cut = self.divergence.backend, self.cut
        # The loss of zeros is the model's contraction with Q, which an update needs anyway.
        loss_from_q = request.with_loss and self.cells.all_zeros
        targets = request.targets or ((len(request.reference) - 1,) if loss_from_q else ())
        sides = {cut.side_of(k) for k in targets}
        job = self._job(request, sides, request.with_loss and not loss_from_q, memo)
        loss, *products = self.walk.run(job, cut, self.cells)

        p: dict[int, Term] = {}
        q: dict[int, Term] = {}
        for tree, onto_side in zip(cut.sides, products, strict=True):
            for terms, matrix in ((p, onto_side.p), (q, onto_side.q)):
                if matrix is not None:
                    terms.update(dict.fromkeys(tree.blocks, Pullback(backend, tree, matrix)))
        if self._q_needs_no_pass:
            power = self.divergence.beta - 1
            q = dict.fromkeys(
                request.targets, Moments.of_power(backend, cut.model, request.reference, power)
            )
        if loss_from_q:
            k = targets[0]
            shares = q[k].onto(k, request.reference, memo) * request.reference[k]
            loss = backend.xp.sum(backend.widen(shares)) / self.divergence.beta
        return Terms(loss, p, q)

    def _job(self, request: Request, sides: set[int], with_loss: bool, memo: Memo) -> DenseJob:
        """The job whose products fall onto `sides`."""
        divergence = self.divergence

        def matrix(side: int, blocks: Blocks) -> Array:
            return self.walk.side(self.cut, side, divergence.backend, blocks, memo)

        def partners(side: int) -> PQ:
            if 1 - side not in sides:
                return PQ(None, None)
            return PQ(
                None if self.cells.all_zeros else matrix(side, request.chi1),
                None if self._q_needs_no_pass else matrix(side, request.chi2),
            )

        left_partners, right_partners = partners(LEFT), partners(RIGHT)
        left = right = None
        p_is_all = divergence.p_is_data and self._q_needs_no_pass and self.cells.x is not None
        if with_loss or not p_is_all:
            left, right = matrix(LEFT, request.reference), matrix(RIGHT, request.reference)
        formula = DenseFormula(divergence, self.cells.has_nan, with_loss, not self._q_needs_no_pass)
        return DenseJob(formula, left, right, left_partners, right_partners)
