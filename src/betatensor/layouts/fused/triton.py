"""The two walks as Triton kernels. Each keeps the array walk that its first passes must match."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from ...backends import Array, Backend, Blocks
from ...divergence import Powered
from ...gpu import dense, listed
from ...gpu.checks import checked
from ...gpu.nested import mapped
from ...gpu.source import SourceBackend
from ...gpu.sweeps import TritonBackend
from ...model import costs
from ...model.contraction import Memo
from ...model.cut import Cut
from ...model.sampling import Lookups, Sampling
from ..base import PQ
from ..cells import Cells
from ..dense import DenseJob, DenseWalk, Walked
from ..engines import Engine
from ..formulas import Formula, traced
from ..listed import Contracted, GatherWalk, ListedCells, ListedJob, ListedWalk
from ..tiles import TileWalk
from .graphs import GraphEngine


class TritonEngine(GraphEngine):
    walk_costs = costs.TRITON

    def dense_walk(self, cells: Cells, cut: Cut, tiles: TileWalk) -> tuple[Cells, DenseWalk]:
        is_possible = cut.width <= dense.WIDEST and max(cut.shape) <= dense.LONGEST
        return cells, TritonTileWalk(tiles) if is_possible else tiles

    def listed_walk(
        self, sampling: Sampling, lookups: Lookups, x: Array, weights: Array | None
    ) -> ListedWalk:
        tables, arrays = sampling.tables, GatherWalk(lookups)
        multiplies_rows = sampling.is_symmetric and all(table.rows for table in tables)
        if not multiplies_rows or tables[0].shape[1] > listed.WIDEST:
            return arrays
        copies = (
            listed.SortedCells.of(g, table.shape[0], lookups, x, weights)
            for g, table in enumerate(tables)
        )
        return TritonListedWalk(arrays, tuple(copies))


def engine_for(backend: Backend) -> Engine:
    return TritonEngine(TritonBackend(backend.precision, backend.device))


class TritonTileWalk(NamedTuple):
    arrays: TileWalk
    prefers_columns: bool = True

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked:
        return checked(
            "a dense pass",
            lambda job: _dense_pass(job, cut, cells),
            lambda job: self.arrays.run(job, cut, cells),
            job,
            _dense_trial,
            cells.backend.precision,
            cells,
        )


def _dense_trial(job: DenseJob, scale: float) -> DenseJob:
    """Partners of both signs could cancel."""
    job = mapped(abs, job)
    return job if job.left is None else job._replace(left=scale * job.left)


def _dense_pass(job: DenseJob, cut: Cut, cells: Cells) -> Walked:
    """The products onto the right side come from the same kernel, on the transposed matrix."""
    fields = cells.mask, cells.weights
    streams = [None if cells.x is None else dense.Stream(cells.x)]
    streams += [field and dense.Stream(field.values, *field.lookups) for field in fields]
    model = None if job.left is None else (job.left, job.right)
    loss, products, shape = None, [PQ(), PQ()], cut.shape
    for side, partners in enumerate([job.right_partners, job.left_partners]):
        needs_loss = job.formula.with_loss and loss is None
        if partners.present() or (needs_loss and not job.left_partners.present()):
            formula, scalars = _traced(job.formula, needs_loss), (cells.unit, cells.floor)
            found, *onto = dense.onto_rows(
                formula, needs_loss, shape, streams, scalars, model, partners
            )
            loss, products[side] = found if needs_loss else loss, PQ(*onto)
        streams = [stream and stream.transposed for stream in streams]
        model, shape = model and model[::-1], shape[::-1]
    return Walked(loss, *products)


class TritonListedWalk(NamedTuple):
    arrays: GatherWalk
    copies: tuple[listed.SortedCells, ...]
    keeps_cells: bool = False  # each copy has its own order, and the formula costs less than a sort

    def table(
        self, sampling: Sampling, g: int, backend: Backend, blocks: Blocks, memo: Memo
    ) -> Array:
        return self.arrays.table(sampling, g, backend, blocks, memo)

    def run(self, job: ListedJob, cells: ListedCells) -> Contracted:
        def by_arrays(job: ListedJob) -> Contracted:
            powered, products = self.arrays.run(job, cells)
            return Contracted(Powered(None, None, powered.loss), products)

        return checked(
            "a listed pass",
            lambda job: self._pass(job, cells),
            by_arrays,
            job,
            _listed_trial,
            cells.divergence.backend.precision,
            cells,
        )

    def _pass(self, job: ListedJob, cells: ListedCells) -> Contracted:
        assert job.model is not None
        loss, products = None, PQ(*(partners and [] for partners in job.partners))
        for g in job.wanted or [0]:
            needs_loss = job.formula.with_loss and loss is None
            found, *onto = listed.onto_table(
                _traced(job.formula, needs_loss),
                needs_loss,
                g,
                self.copies[g],
                cells.background_value,
                job.model,
                job.partners,
            )
            loss = found if needs_loss else loss
            for name in job.partners.present():
                getattr(products, name).append(getattr(PQ(*onto), name))
        return Contracted(Powered(None, None, loss), products)


def _listed_trial(job: ListedJob, scale: float) -> ListedJob:
    job = mapped(abs, job)
    assert job.model is not None
    return job._replace(model=[scale * job.model[0], *job.model[1:]])


@functools.lru_cache(maxsize=64)
def _traced(formula: Formula, with_loss: bool) -> Callable[..., Powered]:
    """For tiles of the model that still lack the offset."""
    on_source = traced(dataclasses.replace(formula, with_loss=with_loss), SourceBackend)

    def on_tiles(y: Any, *stored: Any) -> Powered:
        return on_source(None if y is None else y + formula.divergence.offset, *stored)

    return on_tiles
