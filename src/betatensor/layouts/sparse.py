"""Sparse data: a background that covers every cell, corrected at the listed ones."""

from collections.abc import Hashable
from typing import NamedTuple

from ..backends import Array, Blocks, to_numpy
from ..divergence import Divergence
from ..model import Model
from ..model.contraction import Memo
from ..model.moments import Moments, Operand
from .base import Layout, Products, Request, Term, Terms
from .listed import ListedCells

_ROUNDING = 64  # units in the last place


class Zeros(NamedTuple):
    """An all-zero background at β = 1 or 2, where nothing needs a pass over the cells."""

    divergence: Divergence
    model: Model
    weights: tuple[Operand, ...]

    def arranged(self, block: Array) -> Array:
        return block

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        return None

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        backend, beta = self.divergence.backend, self.divergence.beta
        loss = None
        if request.with_loss:
            # The nonzeros' share is subtracted from this, so it needs the extra digits.
            wide = tuple(map(backend.widen, request.reference))
            weights = tuple((term, backend.widen(array)) for term, array in self.weights)
            loss = Moments.of_power(backend, self.model, wide, beta - 1, weights).total(wide) / beta
        terms = Terms(loss, {}, {}).with_closed_form(
            self.divergence, self.model, request, self.weights
        )
        if request.curved:  # at β = 1 a zero has no curvature, and its N is −Q
            return terms._replace(p={k: _Negated(q) for k, q in terms.q.items()}, q={})
        return terms


class _Negated(NamedTuple):
    term: Term

    def onto(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        return -self.term.onto(k, blocks, memo)


class SparseData(NamedTuple):
    divergence: Divergence
    background: Layout
    nonzeros: ListedCells | None
    holes: ListedCells | None
    # The same in float64 on the host, for a loss that would cancel on a device without float64.
    on_host: "SparseData | None" = None

    @property
    def _parts(self) -> list[Layout]:
        return [part for part in (self.background, self.nonzeros, self.holes) if part is not None]

    def arranged(self, block: Array) -> Array:
        return block

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        return tuple(part.pass_of(k, curved) for part in self._parts)

    def make_pass(self, request: Request, memo: Memo) -> Products:
        loss = None
        if request.with_loss and self.on_host is not None:
            point = tuple(to_numpy(block).astype("float64") for block in request.reference)
            evaluate = self.on_host.divergence.backend.jit(self.on_host.make_pass)
            loss = evaluate(Request(point, point, point, (), with_loss=True), Memo()).loss
            request = request._replace(with_loss=False)
        background = self._background_pass(request, memo)
        nonzeros, holes = (
            None if part is None else part.make_pass(request, memo)
            for part in (self.nonzeros, self.holes)
        )
        if request.with_loss:
            loss = background.loss if nonzeros is None else background.loss + nonzeros.loss
            loss = loss if holes is None else loss - holes.loss
        return _Corrected(self.divergence, loss, background, nonzeros, holes, request)

    def _background_pass(self, request: Request, memo: Memo) -> Products:
        """The dearest part. Where the listed cells need two passes, one of its own may do."""
        if request.curved:  # its reference is new in each pass
            return self.background.make_pass(request, memo)
        blocks, pass_of = range(len(request.reference)), self.background.pass_of
        served = tuple(k for k in blocks if pass_of(k) in map(pass_of, request.targets))
        others = [chi[k] for chi in (request.chi1, request.chi2) for k in blocks if k not in served]
        return memo.get(
            ("background", served),
            [*request.reference, *others],
            lambda: self.background.make_pass(request._replace(targets=served), memo),
        )


def _sum(a: Array, b: Array) -> Array:
    """A float is a term that is absent."""
    return b if isinstance(a, float) else a if isinstance(b, float) else a + b


class _Corrected(NamedTuple):
    divergence: Divergence
    loss: Array
    background: Products
    nonzeros: Products | None
    holes: Products | None
    request: Request

    def onto(self, k: int, chi1: Blocks, chi2: Blocks | None, memo: Memo) -> tuple[Array, Array]:
        backend = self.divergence.backend
        of_background, whole = self.background.onto(k, chi1, chi2, memo)
        numerator = of_background
        if self.nonzeros is not None:
            of_p, of_q = self.nonzeros.onto(k, chi1, chi2, memo)
            numerator, whole = _sum(numerator, of_p), _sum(whole, of_q)
        if self.holes is None:
            return numerator, whole
        missing_p, missing_q = self.holes.onto(k, chi1, chi2, memo)
        numerator, denominator = numerator - missing_p, whole - missing_q
        if self.request.curved:
            return self._unless_cancelled(numerator, of_background), denominator
        if self.request.signed:
            return numerator, denominator
        # Where the holes cancel all but rounding error, the entry has no data and stays put.
        informed = denominator > _ROUNDING * self.divergence.resolution * whole
        numerator = numerator + backend.xp.zeros_like(denominator)
        if not self.divergence.p_is_data:  # only that can truly be negative
            numerator = backend.xp.abs(numerator)
        return backend.zero_unless(informed, numerator), backend.zero_unless(informed, denominator)

    def curvature(self, k: int, blocks: Blocks, memo: Memo) -> Array | None:
        whole, listed, missing = (
            None if part is None else part.curvature(k, blocks, memo)
            for part in (self.background, self.nonzeros, self.holes)
        )
        if whole is not None and missing is not None:
            whole = self._unless_cancelled(whole - missing, whole)
        if whole is None or listed is None:
            return listed if whole is None else whole
        return whole + listed

    def _unless_cancelled(self, rest: Array, whole: Array) -> Array:
        if isinstance(whole, float):  # an absent term
            return rest
        xp, share = self.divergence.backend.xp, _ROUNDING * self.divergence.resolution
        return xp.where(xp.abs(rest) > share * xp.abs(whole), rest, 0.0)
