"""Sparse data: a background that covers every cell, corrected at the listed ones."""

from collections.abc import Hashable
from typing import Literal, NamedTuple

from ..backends import Array, Blocks, Span, Visited
from ..divergence import Divergence, Powered
from ..model import Model
from ..model.contraction import Memo
from ..model.moments import Moments, Operand
from ..model.sampling import Lookups, Sampling
from ..model.tree import Pullback
from .base import Layout, Products, Request, Term, Terms


class ListedCells(NamedTuple):
    """Cells given by their coordinates.

    They are all that is observed ("alone"), or they stand in for the background's value there
    ("nonzeros"), or they are what the background must leave out ("holes").
    """

    divergence: Divergence
    sampling: Sampling
    lookups: Lookups
    role: Literal["alone", "nonzeros", "holes"]
    x: Array
    weights: Array | None
    background_value: Array | None  # None is 0
    wide: bool  # whether to evaluate the cells in the backend's wide type

    def pass_of(self, k: int) -> Hashable:
        one_serves_all = self.role == "nonzeros" and self.divergence.chi1_is_reference
        return None if one_serves_all else self.sampling.table_of(k)

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        if self.divergence.p_is_data and self.role == "nonzeros" and not request.with_loss:
            excess = self.x if self.background_value is None else self.x - self.background_value
            powered = Powered(excess if self.weights is None else excess * self.weights, None, None)
        else:
            # Only an iteration's first pass asks for the loss, so a later one finds all it needs.
            powered = memo.get(self.role, request.reference, lambda: self._evaluate(request, memo))
        p = self._terms(powered.p, request.chi1, request.targets, memo)
        return Terms(powered.loss, p, self._terms(powered.q, request.chi2, request.targets, memo))

    def _evaluate(self, request: Request, memo: Memo) -> Powered:
        backend, xp = self.divergence.backend, self.divergence.backend.xp
        dtype = backend.wide_dtype if self.wide else backend.dtype
        blocks = tuple(xp.astype(block, dtype, copy=False) for block in request.reference)
        tables = [tree.matrix(backend, blocks, memo) for tree in self.sampling.tables]
        y = self.sampling.values(backend, tables, self.lookups) + self.divergence.offset
        has_p, has_q = self.role != "holes" or self.background_value is not None, self._has_q

        def visit(span: Span) -> Visited:
            x, here, weights = (
                None if a is None else xp.astype(backend.window(a, span), dtype, copy=False)
                for a in (self.x, y, self.weights)
            )
            p, q, loss = self._powered(x, here, weights, request.with_loss)
            pieces = [xp.astype(a, backend.dtype, copy=False) for a in [p] * has_p + [q] * has_q]
            return pieces, [loss] * request.with_loss

        pieces, losses = backend.sweep(y.shape[0], backend.tile_cells, visit)
        loss = losses[0] if losses else None
        return Powered(pieces[0] if has_p else None, pieces[-1] if has_q else None, loss)

    @property
    def _has_q(self) -> bool:
        return self.role != "nonzeros"  # Q does not depend on the data

    def _powered(self, x: Array, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        xp, value = self.divergence.backend.xp, self.background_value
        if weights is None and self._has_q:
            weights = xp.ones_like(y)
        background = None if value is None else xp.zeros_like(y) + value
        if self.role == "holes":
            return self.divergence.powered(background, y, weights, with_loss)
        if self.role == "alone":
            return self.divergence.powered(x, y, weights, with_loss)
        own = self.divergence.powered(x, xp.asarray(y, copy=True), weights, with_loss)
        replaced = self.divergence.powered(background, y, weights, with_loss)
        p = own.p if replaced.p is None else own.p - replaced.p
        return Powered(p, None, own.loss - replaced.loss if with_loss else None)

    def _terms(
        self, values: Array | None, blocks: Blocks, targets: tuple[int, ...], memo: Memo
    ) -> dict[int, Term]:
        backend, trees = self.divergence.backend, self.sampling.tables
        wanted = sorted({self.sampling.table_of(k) for k in targets})
        if values is None or not wanted:
            return {}
        tables = [
            None if wanted == [g] else tree.matrix(backend, blocks, memo)
            for g, tree in enumerate(trees)
        ]
        products = self.sampling.products(backend, values, tables, self.lookups, wanted)
        terms: dict[int, Term] = {}
        for g, product in zip(wanted, products, strict=True):
            terms.update(dict.fromkeys(trees[g].blocks, Pullback(backend, trees[g], product)))
        return terms


class Zeros(NamedTuple):
    """An all-zero background at β = 1 or 2, where nothing needs a pass over the cells."""

    divergence: Divergence
    model: Model
    weights: tuple[Operand, ...]

    def pass_of(self, k: int) -> Hashable:
        return None

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        backend, beta = self.divergence.backend, self.divergence.beta
        loss = None
        if request.with_loss:
            # The nonzeros' share is subtracted from this, so it needs the extra digits.
            wide = tuple(map(backend.widen, request.reference))
            weights = tuple((term, backend.widen(array)) for term, array in self.weights)
            loss = Moments.of_power(backend, self.model, wide, beta - 1, weights).total(wide) / beta
        q = Moments.of_power(backend, self.model, request.reference, beta - 1, self.weights)
        return Terms(loss, {}, dict.fromkeys(request.targets, q))


class SparseData(NamedTuple):
    divergence: Divergence
    background: Layout
    nonzeros: ListedCells | None
    holes: ListedCells | None

    def pass_of(self, k: int) -> Hashable:
        parts = self.background, self.nonzeros, self.holes
        return tuple(part.pass_of(k) for part in parts if part is not None)

    def make_pass(self, request: Request, memo: Memo) -> Products:
        background = self._background_pass(request, memo)
        nonzeros, holes = (
            None if part is None else part.make_pass(request, memo)
            for part in (self.nonzeros, self.holes)
        )
        loss = None
        if request.with_loss:
            loss = background.loss if nonzeros is None else background.loss + nonzeros.loss
            loss = loss if holes is None else loss - holes.loss
        return _Corrected(self.divergence, loss, background, nonzeros, holes)

    def _background_pass(self, request: Request, memo: Memo) -> Products:
        """The dearest part. Where the listed cells need two passes, one of its own may do."""
        blocks, pass_of = range(len(request.reference)), self.background.pass_of
        served = tuple(k for k in blocks if pass_of(k) in map(pass_of, request.targets))
        others = [chi[k] for chi in (request.chi1, request.chi2) for k in blocks if k not in served]
        return memo.get(
            ("background", served),
            [*request.reference, *others],
            lambda: self.background.make_pass(request._replace(targets=served), memo),
        )


class _Corrected(NamedTuple):
    divergence: Divergence
    loss: Array
    background: Products
    nonzeros: Products | None
    holes: Products | None

    def onto(self, k: int, chi1: Blocks, chi2: Blocks, memo: Memo) -> tuple[Array, Array]:
        backend = self.divergence.backend
        numerator, whole = self.background.onto(k, chi1, chi2, memo)
        if self.nonzeros is not None:
            numerator = numerator + self.nonzeros.onto(k, chi1, chi2, memo)[0]
        if self.holes is None:
            return numerator, whole
        missing_p, missing_q = self.holes.onto(k, chi1, chi2, memo)
        numerator, denominator = numerator - missing_p, whole - missing_q
        # Where the holes cancel all but rounding error, the entry has no data and stays put.
        informed = denominator > 64 * self.divergence.resolution * whole
        numerator = backend.xp.abs(numerator + backend.xp.zeros_like(denominator))
        return backend.zero_unless(informed, numerator), backend.zero_unless(informed, denominator)
