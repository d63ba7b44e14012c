"""How the rows of a table become the cells of a labelled sparse tensor."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from ...checks import one_of
from ...labels import checked_labels
from ...messages import counted, listed, warn
from ...sparse_tensor import Absent, SparseTensor, checked_absent
from ..cells import from_rows
from ..faults import refuse_options
from .columns import wanted_columns
from .labels import index_column, is_empty, warn_of_doubtful_text
from .layout import Index

Aggregate = Literal["sum", "mean"]
NO_ROWS = "The table has no rows of data. Check that it is complete."


def checked_aggregate(aggregate: Any) -> str:
    return one_of("aggregate", aggregate, get_args(Aggregate))


@dataclass
class Request:
    """The options of a table. None leaves room for a guess or a warning."""

    modes: Any = None
    value: Any = None
    absent: Absent | None = None
    aggregate: Aggregate | None = None
    decimal: str | None = None
    header: bool | None = None
    index: Index | None = None
    names: list[Any] = field(init=False)  # the columns of a long table: modes, and then value

    def __post_init__(self) -> None:
        if self.absent is not None:
            checked_absent(self.absent)
        if self.aggregate is not None:
            checked_aggregate(self.aggregate)
        self.names = [] if self.modes is None else wanted_columns(self.modes, self.value)
        if self.names:
            refuse_options("a table read with modes", header=self.header, index=self.index)
            if self.value is None and self.aggregate == "mean":
                raise ValueError("aggregate='mean' needs value. Set it to the column to average.")


def long_tensor(
    modes: dict[str, Any], values: NDArray[Any] | None, request: Request, decimal: str | None = "."
) -> SparseTensor:
    """Build the tensor from one pandas Series per mode, and one value per row."""
    # These rows go first, so that a label that only they have makes no empty slice.
    empty = {name: rows for name, column in modes.items() if (rows := is_empty(column)).any()}
    if empty:
        kept, names = ~np.logical_or.reduce(list(empty.values())), listed(map(repr, empty))
        if not kept.any():
            raise ValueError(f"Every row has an empty label under {names}. Choose other modes.")
        warn(
            f"Left out {counted(np.count_nonzero(~kept), 'row')} with an empty label under "
            f"{names}. To keep such rows, give them a label, or leave the column out of modes."
        )
        modes = {name: column[kept] for name, column in modes.items()}
        values = None if values is None else values[kept]
    coords, labels = _index_rows(modes, decimal)
    if values is None:
        values = np.broadcast_to(np.int64(1), len(coords))
    tensor = combine(coords, values, labels, request)
    if request.absent != "missing" and (unknown := np.count_nonzero(np.isnan(values))):
        warn(
            f"Found {counted(unknown, 'row')} with an empty or NA value. A cell with no other row "
            "counts as missing. Set absent='missing' if cells without any row are missing too, "
            "or write 0 where zero is meant."
        )
    _warn_of_measurements(values, tensor, request)
    return tensor


def _index_rows(
    modes: dict[str, Any], decimal: str | None
) -> tuple[NDArray[np.int64], dict[str, NDArray[Any]]]:
    count = len(next(iter(modes.values())))
    if not count:
        raise ValueError(NO_ROWS)
    coords, labels = np.empty((count, len(modes)), np.int64, order="F"), {}
    for mode, (name, column) in enumerate(modes.items()):
        coords[:, mode], labels[name] = index_column(column, decimal)
    return coords, labels


def combine(
    coords: NDArray[np.int64],
    values: NDArray[Any],
    labels: dict[str, NDArray[Any]],
    request: Request,
) -> SparseTensor:
    """A tensor in which the rows of one cell are added up or averaged."""
    for name, entries in labels.items():
        warn_of_doubtful_text(name, entries)
    shape = tuple(len(entries) for entries in labels.values())
    tensor = from_rows(coords, values, shape, request.aggregate, skips_nan=True)
    # A new tensor would copy all the cells.
    tensor.labels, tensor.absent = checked_labels(labels, shape), request.absent or "zero"
    return tensor


def _warn_of_measurements(values: NDArray[Any], tensor: SparseTensor, request: Request) -> None:
    """The defaults suit counts: rows add up, and no row means none."""
    summed = request.aggregate is None and tensor.nnz < len(values)
    zeros = math.prod(tensor.shape) - tensor.nnz if request.absent is None else 0
    if not (summed or zeros) or not _look_like_measurements(values):
        return
    doubts = []
    if summed:
        doubts.append(
            "Rows of the same cell were added up: set aggregate to 'mean' to average them, "
            "or to 'sum' if that is right."
        )
    if zeros:
        doubts.append(
            f"Zero was taken for {counted(zeros, 'cell')} without a row: set absent to 'missing' "
            "if such cells were not measured, or to 'zero' if that is right."
        )
    warn(" ".join(["The values look like measurements, not counts.", *doubts]))


def _look_like_measurements(values: NDArray[Any]) -> bool:
    """Most have a fraction, or some have and none is anywhere near zero."""
    if values.dtype.kind != "f":
        return False
    values = values[np.isfinite(values)]
    fractions = np.count_nonzero(values != np.floor(values))
    return bool(fractions and (fractions > len(values) / 2 or values.min() > values.max() / 10))
