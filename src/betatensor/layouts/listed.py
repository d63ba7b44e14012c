"""A pass over cells that are given by their coordinates."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, Protocol

from ..backends import Array, Backend, Blocks, Span, Visited
from ..divergence import Divergence, Powered
from ..model.contraction import Memo
from ..model.sampling import Lookups, Sampling
from .base import PQ, Request, Terms, divergence_for
from .formulas import ListedFormula, Role


class ListedJob(NamedTuple):
    formula: ListedFormula
    model: Sequence[Array] | None  # the reference's tables, unless P and Q are known
    known: Powered | None
    partners: PQ  # for each of P and Q, the tables that it meets
    samplings: PQ  # and how those are contracted
    keeps: tuple[bool, bool]  # whether there is a P, and a Q
    wanted: Sequence[int]  # the tables that their products fall onto
    is_reused: bool  # whether a later pass may want this one's P and Q


class Contracted(NamedTuple):
    powered: Powered
    onto_tables: PQ  # for each of P and Q, a product for each wanted table


class ListedWalk(Protocol):
    @property
    def keeps_cells(self) -> bool:
        """Whether it can return P and Q at the cells, and take them again."""

    def table(
        self, sampling: Sampling, g: int, backend: Backend, blocks: Blocks, memo: Memo
    ) -> Any:
        """One table of the model of `blocks`, in the form that `run` takes."""

    def run(self, job: ListedJob, cells: "ListedCells") -> Contracted: ...


class ListedCells(NamedTuple):
    divergence: Divergence
    sampling: Sampling
    walk: ListedWalk
    role: Role
    x: Array
    weights: Array | None
    background_value: Array | None  # None is 0
    wide: bool  # whether to evaluate the cells in the backend's wide type

    def arranged(self, block: Array) -> Array:
        return block

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        one_serves_all = self.role == "nonzeros" and divergence_for(self, curved).chi1_is_reference
        return None if one_serves_all else self.sampling.table_of(k)

    def make_pass(self, request: Request, memo: Memo) -> Terms:
        divergence, sampling = divergence_for(self, request.curved), self.sampling
        has_p = self.role != "holes" or self.background_value is not None or divergence.zeros_have_p
        has_q = self.role != "nonzeros" or divergence.q_depends_on_data
        known = self._known(request, memo) if self.walk.keeps_cells else None
        wanted = sorted({sampling.table_of(k) for k in request.targets})
        is_partial = 0 < len(set(request.targets)) < len(request.reference)
        job = ListedJob(
            ListedFormula(divergence, self.role, request.with_loss),
            self._model_tables(request.reference, memo) if known is None else None,
            known,
            PQ(
                self._partners(request.chi1, wanted, memo) if has_p else None,
                self._partners(request.chi2, wanted, memo, request.curved) if has_q else None,
            ),
            PQ(sampling, sampling.paired if request.curved else sampling),
            (has_p, has_q),
            wanted,
            is_reused=self.walk.keeps_cells and is_partial and known is None and not request.curved,
        )
        powered, onto = self.walk.run(job, self)
        if job.is_reused:
            memo.keep(self.role, request.reference, powered)
        products = (
            (sampling.tables[g], PQ(*(each and each[place] for each in onto)))
            for place, g in enumerate(wanted)
        )
        return Terms.of(divergence.backend, powered.loss, products, request.curved)

    def _known(self, request: Request, memo: Memo) -> Powered | None:
        if self.divergence.p_is_data and self.role == "nonzeros" and not request.with_loss:
            excess = self.x if self.background_value is None else self.x - self.background_value
            return Powered(excess if self.weights is None else excess * self.weights, None, None)
        # Only an iteration's first pass asks for the loss, so a later one finds all it needs.
        return None if request.curved else memo.find(self.role, request.reference)

    def _model_tables(self, reference: Blocks, memo: Memo) -> list[Array]:
        backend = self.divergence.backend
        if self.wide:
            reference = tuple(
                backend.xp.astype(b, backend.wide_dtype, copy=False) for b in reference
            )
        return [self._table(g, reference, memo) for g in range(len(self.sampling.tables))]

    def _partners(
        self, blocks: Blocks, wanted: list[int], memo: Memo, paired: bool = False
    ) -> list[Array | None] | None:
        if not wanted:
            return None
        table = self._paired_table if paired else self._table
        numbers = range(len(self.sampling.tables))
        return [None if wanted == [g] else table(g, blocks, memo) for g in numbers]

    def _table(self, g: int, blocks: Blocks, memo: Memo) -> Any:
        return self.walk.table(self.sampling, g, self.divergence.backend, blocks, memo)

    def _paired_table(self, g: int, blocks: Blocks, memo: Memo) -> Any:
        backend, sampling = self.divergence.backend, self.sampling

        def table() -> Any:
            paired = sampling.paired_table(g, backend, blocks, memo)
            return self.walk.table(sampling.paired, g, backend, (paired,) * (g + 1), Memo())

        inputs = [blocks[k] for k in sampling.tables[g].blocks]
        return memo.get(("paired", self.role, g), inputs, table)


class GatherWalk(NamedTuple):
    """The walk in array operations, for any backend and device."""

    lookups: Lookups
    keeps_cells: bool = True

    def table(
        self, sampling: Sampling, g: int, backend: Backend, blocks: Blocks, memo: Memo
    ) -> Array:
        return sampling.tables[g].matrix(backend, blocks, memo)

    def run(self, job: ListedJob, cells: ListedCells) -> Contracted:
        backend = cells.divergence.backend
        powered = self._evaluate(job, cells) if job.known is None else job.known
        products = {
            name: getattr(job.samplings, name).products(
                backend, getattr(powered, name), tables, self.lookups, job.wanted
            )
            for name, tables in job.partners.present().items()
        }
        return Contracted(powered, PQ(**products))

    def _evaluate(self, job: ListedJob, cells: ListedCells) -> Powered:
        backend = cells.divergence.backend
        assert job.model is not None
        y = cells.sampling.values(backend, job.model, self.lookups) + cells.divergence.offset
        names = [name for name, kept in zip(PQ._fields, job.keeps, strict=True) if kept]

        def visit(span: Span) -> Visited:
            here, x, weights = (
                None if a is None else backend.window(a, span) for a in (y, cells.x, cells.weights)
            )
            powered = job.formula(here, x, weights, cells.background_value)
            pieces = [
                backend.xp.astype(getattr(powered, name), backend.dtype, copy=False)
                for name in names
            ]
            return pieces, [powered.loss] if job.formula.with_loss else []

        pieces, losses = backend.sweep(y.shape[0], backend.tile_cells, visit)
        kept = PQ(**dict(zip(names, pieces, strict=True)))
        return Powered(kept.p, kept.q, losses[0] if losses else None)
