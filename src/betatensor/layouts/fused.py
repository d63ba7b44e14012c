"""The two walks as compiled kernels. Importing this module loads llvmlite."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..backends import Array, Backend, Blocks
from ..divergence import Divergence, Powered
from ..kernels.backend import KernelBackend
from ..kernels.dense.factored import Factored
from ..kernels.dense.job import DensePass, Edge, is_narrow
from ..kernels.dense.runner import DENSE
from ..kernels.language.machine import Machine
from ..kernels.language.tracing import TracingBackend
from ..kernels.listed.nest import Nest, Table
from ..kernels.listed.runner import LISTED, Evaluation, ListedPass, padded_length
from ..kernels.listed.runs import Runs
from ..kernels.running.compiler import host
from ..kernels.running.memory import Indices, Opaque, Stored
from ..model.contraction import Memo
from ..model.cut import Cut
from ..model.sampling import Lookups, Sampling
from .base import PQ
from .cells import Cells, Field
from .dense import DenseJob, Walked
from .formulas import DenseFormula, ListedFormula
from .listed import Contracted, ListedCells, ListedJob

Formula = TypeVar("Formula", DenseFormula, ListedFormula)

_FEWEST_ENTRIES = 2**19  # a smaller side stays in cache
_MOST_BYTES_TO_TURN = 2**23
_SHORTEST_RUN = 16  # of a side's last mode, or most lanes would go unused in contracting it


@functools.lru_cache(maxsize=64)
def on_kernels(divergence: Divergence) -> Divergence:
    """Kernels read NumPy's arrays. Those of torch on the CPU are viewed as such, never copied."""
    own = divergence.backend
    home = None if own.name == "numpy" else own
    return dataclasses.replace(divergence, backend=KernelBackend(own.precision, home=home))


def for_kernels(cells: Cells, cut: Cut) -> Cells:
    """Vectors run down a narrow matrix. A small one is turned once, rather than in every pass."""
    if cells.x is None or cells.x.nbytes > _MOST_BYTES_TO_TURN or not is_narrow(*cut.shape):
        return cells
    return cells._replace(x=np.asfortranarray(cells.x))


class FusedTileWalk(NamedTuple):
    """For `Cells` of NumPy arrays. It holds their mask and weights with their lookups checked."""

    mask: Stored | None
    weights: Stored | None
    source: Opaque  # stands for the cells, whose passes can share their set-up
    fused: bool = True

    @classmethod
    def of(cls, cells: Cells) -> "FusedTileWalk":
        return cls(_stored(cells.mask), _stored(cells.weights), Opaque())

    def side(self, cut: Cut, side: int, backend: Backend, blocks: Blocks, memo: Memo) -> Any:
        tree = cut.sides[side]
        if not _is_best_factored(cut, side):
            return tree.matrix(backend, blocks, memo)

        def factored() -> Factored:
            table, factor = (tree.value(backend, node, blocks, memo) for node in tree.root.children)
            factor = factor.reshape((-1, factor.shape[-1]))
            return Factored(table.reshape((len(factor), cut.width, -1)), factor)

        return memo.get(("factored", side), [blocks[k] for k in tree.blocks], factored)

    def run(self, job: DenseJob, cut: Cut, cells: Cells) -> Walked:
        divergence, backend = job.formula.divergence, job.formula.divergence.backend
        dtype = np.dtype(backend.precision)

        def edge(length: int, model: Any, partners: PQ, opposite: PQ) -> Edge:
            sums = (
                None
                if other is None
                else backend.allocate((other.shape[0], length), dtype, zeroed=False)
                for other in opposite
            )
            return Edge(length, model, partners, list(sums))

        dense_pass = DensePass(
            source=self.source,
            formula=_traced(job.formula),
            dtype=dtype,
            streams=(None if cells.x is None else Stored(cells.x), self.mask, self.weights),
            scalars=(cells.unit, cells.floor),
            offset=divergence.offset,
            rank=cut.width,
            rows=edge(cut.shape[0], job.left, job.left_partners, job.right_partners),
            columns=edge(cut.shape[1], job.right, job.right_partners, job.left_partners),
        )
        total = backend.launch(DENSE, dense_pass)
        loss = total if job.formula.with_loss else None
        return Walked(loss, PQ(*dense_pass.rows.sums), PQ(*dense_pass.columns.sums))


class FusedListedWalk(NamedTuple):
    runs: Runs
    fused: bool = True

    @classmethod
    def of(cls, lookups: Lookups) -> "FusedListedWalk":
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
                formula=_traced(job.formula),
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

        p, q = (own[:count] if job.is_reused and own is not None else None for own in vectors)
        powered = job.known or Powered(p, q, total if job.formula.with_loss else None)
        products = (
            partners and [nest.unpadded(backend, g, own[g]) for g in job.wanted]
            for nest, partners, own in zip(nests, job.partners, sums, strict=True)
        )
        return Contracted(powered, PQ(*products))


@functools.lru_cache(maxsize=256)
def _nest(sampling: Sampling, dtype: np.dtype[Any], machine: Machine) -> Nest:
    tables = [Table(tree.shape[0], tree.columns) for tree in sampling.tables]
    return Nest(tables, sampling.model.sizes, machine, dtype)


def _is_best_factored(cut: Cut, side: int) -> bool:
    """Whether a side would be a large share of the memory that a pass reads."""
    tree = cut.sides[side]
    if tree.last_factor is None or not is_narrow(cut.shape[side], cut.shape[1 - side]):
        return False
    is_large = math.prod(tree.shape) >= _FEWEST_ENTRIES
    return is_large and cut.model.size_of(tree.columns[-1]) >= _SHORTEST_RUN


@functools.lru_cache(maxsize=64)
def _traced(formula: Formula) -> Formula:
    backend = TracingBackend(formula.divergence.backend.precision)
    divergence = dataclasses.replace(formula.divergence, backend=backend)
    return dataclasses.replace(formula, divergence=divergence)


def _stored(field: Field | None) -> Stored | None:
    if field is None:
        return None
    by_row, by_column = (None if rows is None else Indices(rows) for rows in field.lookups)
    return Stored(field.values, (by_row, by_column))
