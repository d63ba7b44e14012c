"""The cells that a sparse file lists, as a tensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sparse_tensor import SparseTensor
from .faults import parsing


def from_cells(
    coords: NDArray[Any], values: NDArray[Any], shape: Sequence[int], aggregate: str | None
) -> SparseTensor:
    """Combine the entries of each cell by their sum or their mean."""
    if aggregate != "mean":
        return SparseTensor(coords, values, shape)
    known = ~np.isnan(values)
    totals = SparseTensor(coords, np.where(known, values, 0), shape)
    counts = SparseTensor(coords, known.astype(np.int64), shape)
    with np.errstate(invalid="ignore"):  # A cell with nothing but NaN stays unobserved.
        return SparseTensor(totals.coords, totals.values / counts.values, shape)


def from_scipy(matrix: Any, kind: str, aggregate: str | None = None) -> SparseTensor:
    """Take a SciPy sparse array that was built from a file of this `kind`."""
    with parsing(kind):
        if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices.
            matrix.check_format(full_check=True)
        cells = matrix.tocoo()
    return from_cells(np.column_stack(cells.coords), cells.data, cells.shape, aggregate)
