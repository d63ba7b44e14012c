"""The walk over dense cells as a compiled kernel."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.dense.job import DensePass, Edge, is_narrow
from ...kernels.dense.runner import DENSE
from ...kernels.language.tracing import TracingBackend
from ...kernels.running.memory import Indices, Stored
from ...model.cut import Cut
from ..base import PQ
from ..cells import Cells, Field
from ..dense import DenseJob, Walked
from ..formulas import traced

_MOST_BYTES_TO_TURN = 2**23


def for_kernels(cells: Cells, cut: Cut) -> Cells:
    """Vectors run down a narrow matrix. A small one is turned once, rather than in every pass."""
    if cells.x is None or cells.x.nbytes > _MOST_BYTES_TO_TURN or not is_narrow(*cut.shape):
        return cells
    return cells._replace(x=np.asfortranarray(cells.x))


class FusedTileWalk(NamedTuple):
    """For `Cells` of NumPy arrays. It holds their mask and weights with their lookups checked."""

    mask: Stored | None
    weights: Stored | None
    prefers_columns: bool = True

    @classmethod
    def of(cls, cells: Cells) -> "FusedTileWalk":
        return cls(_stored(cells.mask), _stored(cells.weights))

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
            formula=traced(job.formula, TracingBackend),
            keeps_both=job.formula.with_q,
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


def _stored(field: Field | None) -> Stored | None:
    if field is None:
        return None
    by_row, by_column = (None if rows is None else Indices(rows) for rows in field.lookups)
    return Stored(field.values, (by_row, by_column))
