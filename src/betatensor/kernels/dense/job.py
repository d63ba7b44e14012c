"""What a dense pass is asked to do."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..formula_loop import Formula
from ..running.memory import Stored

Matrix = NDArray[Any]
Pair = Sequence[Matrix | None]  # one for each tensor that the formula can keep

SHORT_EDGE = 256  # below this, transposing tiles costs less than the lanes that would go unused


def is_narrow(rows: int, columns: int) -> bool:
    return columns < min(SHORT_EDGE, rows)


class Edge(NamedTuple):
    """What runs along the rows, or along the columns. Matrices are components by `length`."""

    length: int
    model: Matrix | None
    partners: Pair
    sums: Pair  # room for the products with the other edge's partners


class DensePass(NamedTuple):
    """Apply `formula` to offset + rows.modelᵀ·columns.model, the streams and the scalars.

    Each tensor that it keeps is multiplied with its partner on either edge, if it has one.
    """

    formula: Formula
    keeps_both: bool  # or else only the first of the formula's tensors
    dtype: np.dtype[Any]
    streams: Sequence[Stored | None]
    scalars: Sequence[NDArray[Any] | None]
    offset: float
    rank: int
    rows: Edge
    columns: Edge

    @property
    def edges(self) -> tuple[Edge, Edge]:
        return self.rows, self.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.length, self.columns.length

    @property
    def ranks(self) -> list[int]:
        """The rows of each kept tensor's partners. They need not be as many as the model's."""
        pairs = zip(self.rows.partners, self.columns.partners, strict=True)
        return [
            next((side.shape[0] for side in pair if side is not None), self.rank) for pair in pairs
        ]

    @property
    def transposed(self) -> "DensePass":
        streams = [None if stream is None else stream.transposed for stream in self.streams]
        return self._replace(streams=streams, rows=self.columns, columns=self.rows)
