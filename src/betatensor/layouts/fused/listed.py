"""The walk over listed cells as a compiled kernel."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, Blocks
from ...divergence import Powered
from ...kernels.language.machine import Machine
from ...kernels.language.tracing import TracingBackend
from ...kernels.listed.nest import Nest, Table
from ...kernels.listed.ordering import order_by_blocks
from ...kernels.listed.runner import LISTED, Evaluation, ListedPass, padded_length
from ...kernels.listed.runs import Runs
from ...kernels.running.compiler import host
from ...model.contraction import Memo
from ...model.sampling import Lookups, Sampling
from ..base import PQ
from ..formulas import traced
from ..listed import Contracted, ListedCells, ListedJob


class FusedListedWalk(NamedTuple):
    runs: Runs
    keeps_cells: bool = True

    @classmethod
    def reordering(
        cls, sampling: Sampling, lookups: Lookups, x: Array, weights: Array | None
    ) -> "FusedListedWalk":
        """The walk over these cells, whose arrays it may put in a better order."""
        order_by_blocks(lookups, [table.shape for table in sampling.tables], x, weights)
        return cls(Runs.of(lookups))

    def table(
        self, sampling: Sampling, g: int, backend: Backend, blocks: Blocks, memo: Memo
    ) -> Any:
        tree = sampling.tables[g]

        def padded() -> Array:
            values = tree.unfolded(backend, blocks, memo)
            return _nest(sampling, values.dtype, host()).padded(backend, g, values)

        return memo.get(("padded", id(self), g), [blocks[k] for k in tree.blocks], padded)

    def run(self, job: ListedJob, cells: ListedCells) -> Contracted:
        backend, count = cells.divergence.backend, len(cells.x)
        dtype, evaluation = np.dtype(backend.precision), None
        nests = [_nest(sampling, dtype, host()) for sampling in job.samplings]
        if job.known is not None:
            vectors = [job.known.p, job.known.q]
        else:
            assert job.model is not None
            shape = (padded_length(count) if job.is_reused else 1,)
            vectors = [
                backend.allocate(shape, dtype, zeroed=False) if k else None for k in job.keeps
            ]
            evaluation = Evaluation(
                formula=traced(job.formula, TracingBackend),
                nest=_nest(cells.sampling, job.model[0].dtype, host()),
                model=job.model,
                offset=cells.divergence.offset,
                streams=[cells.x, cells.weights],
                scalars=[cells.background_value],
            )
        sums = [
            [
                backend.allocate(nest.shape_of_sums(g), dtype, zeroed=True)
                if partners and g in job.wanted
                else None
                for g in range(len(self.runs.rows))
            ]
            for nest, partners in zip(nests, job.partners, strict=True)
        ]
        listed_pass = ListedPass(
            self.runs, nests, count, dtype, evaluation, vectors, job.partners, sums
        )
        total = backend.launch(LISTED, listed_pass)

        p, q = (v[:count] if job.is_reused and v is not None else None for v in vectors)
        powered = job.known or Powered(p, q, total if job.formula.with_loss else None)
        products = (
            partners and [nest.unpadded(backend, g, by_table[g]) for g in job.wanted]
            for nest, partners, by_table in zip(nests, job.partners, sums, strict=True)
        )
        return Contracted(powered, PQ(*products))


@functools.lru_cache(maxsize=256)
def _nest(sampling: Sampling, dtype: np.dtype[Any], machine: Machine) -> Nest:
    tables = [Table(tree.shape[0], tree.columns) for tree in sampling.tables]
    return Nest(tables, sampling.model.sizes, machine, dtype)
