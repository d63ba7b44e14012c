"""The cells that a sparse file lists, as a tensor."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sparse_tensor import Origin, SparseTensor
from .faults import parsing


def from_rows(
    coords: NDArray[Any],
    values: NDArray[Any],
    shape: Sequence[int],
    aggregate: str | None,
    labels: Any = None,
    skips_nan: bool = False,
) -> SparseTensor:
    """Combine the rows of each cell by their sum or their mean, and note how many there were."""
    known = ~np.isnan(values) if skips_nan or aggregate == "mean" else np.True_
    summed = values if known.all() else np.where(known, values, 0)
    tensor = SparseTensor(coords, summed, shape, labels=labels)
    if aggregate == "mean" or not known.all():
        # As in pandas, NaN takes no part in a sum or mean, and a cell with nothing else is NaN.
        counts = SparseTensor(coords, known, shape).values
        combined = np.where(counts > 0, tensor.values, np.nan)
        combined /= np.maximum(counts, 1) if aggregate == "mean" else 1
        combined.flags.writeable = False
        tensor.values = combined
    tensor._origin = Origin(len(values) - tensor.nnz, aggregate or "sum")
    return tensor


def from_scipy(matrix: Any, kind: str, aggregate: Any = None, labels: Any = None) -> SparseTensor:
    """Take a SciPy sparse array that was built from a file of this `kind`."""
    with parsing(kind):
        if hasattr(matrix, "check_format"):  # SciPy's conversions trust the indices.
            matrix.check_format(full_check=True)
        cells = matrix.tocoo()
    return from_rows(np.column_stack(cells.coords), cells.data, cells.shape, aggregate, labels)
