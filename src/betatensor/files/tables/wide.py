"""How a wide table becomes a labelled matrix, in the table's own order."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...extras import require
from ...messages import counted, listed, warn
from ...sparse_tensor import SparseTensor
from ..cells import with_origin
from .columns import no_modes_fault
from .labels import index_column
from .layout import Columns, Layout, title, without_comment_mark
from .rows import NO_ROWS, Request, combine


class Cells(NamedTuple):
    """The values of a wide table. Zeros may be left out."""

    rows: NDArray[Any]
    columns: NDArray[Any]  # positions among the columns of values
    values: NDArray[Any]
    n_rows: int


def wide_tensor(
    table: Columns, layout: Layout, cells: Cells, request: Request, decimal: str | None = "."
) -> SparseTensor:
    """Build the matrix, and then voice the layout's doubts."""
    if not cells.n_rows:
        raise ValueError(NO_ROWS)
    places, row_labels = _row_labels(table, layout, cells.n_rows, request, decimal)
    column_labels = _column_labels(table, layout, decimal)
    for doubt in layout.doubts:
        warn(doubt)
    if unlabelled := np.count_nonzero(places < 0):
        warn(
            f"Left out {counted(unlabelled, 'row')} with an empty label. "
            "To keep such rows, give them a label."
        )
    rows, columns, values, _ = cells
    unknown = np.isnan(values) & (places >= 0)[rows]
    if request.absent == "zero":
        values = np.where(unknown, values.dtype.type(0), values)
    elif request.absent is None and unknown.any():
        warn(
            f"Found {counted(np.count_nonzero(unknown), 'cell')} with an empty or NA value, which "
            "a fit will skip. Set absent to 'missing' if that is right, or to 'zero' if 0 is meant."
        )

    combined = cells.n_rows - unlabelled - len(row_labels)
    # A zero that is not stored would be missing, and would not count in a mean or against a NaN.
    zeros_count = combined and (request.aggregate == "mean" or unknown.any())
    is_sparse = 2 * np.count_nonzero(values) < cells.n_rows * len(column_labels)
    if is_sparse and request.absent != "missing" and not zeros_count:
        kept = values != 0
    else:
        dense = np.zeros((cells.n_rows, len(column_labels)), values.dtype)
        dense[rows, columns] = values
        rows, columns = np.indices(dense.shape, np.int32).reshape(2, -1)
        values, kept = dense.ravel(), np.ones(dense.size, bool)
    kept &= (places >= 0)[rows]
    coords = np.array([places[rows[kept]], columns[kept]]).T

    corner = " ".join(str(table.names[k]) for k in layout.labels if table.names[k])
    labels = {"row" if corner in ("", "column") else corner: row_labels, "column": column_labels}
    return with_origin(
        combine(coords, values[kept], labels, request),
        row_labels=listed(title(table, k) for k in layout.labels),
        column_labels="the header" if table.has_header else "none",
        rows_combined=int(combined),
        is_complete=True,
    )


def _row_labels(
    table: Columns, layout: Layout, count: int, request: Request, decimal: str | None
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """The place of each row in the matrix, which is -1 without a label, and the labels."""
    if not layout.labels:
        return np.arange(count), np.arange(count)
    column, *others = map(table.entries, layout.labels)
    if others:
        parts = [c.astype(str).where(c.notna(), "").str.strip() for c in (column, *others)]
        column = parts[0].str.cat(parts[1:], sep=" ")
    places, labels = _index_in_order(column, decimal)
    source = listed(title(table, k) for k in layout.labels)
    if not len(labels):
        cause = f"There are no labels under {source}. Set index to another column, or to False."
        raise no_modes_fault(table.names, cause)
    uses = np.bincount(places[places >= 0])
    if uses.max() > 1 and request.aggregate is None:
        cause = (
            f"The row label {str(labels[uses.argmax()])!r} is repeated under {source}. To combine "
            "such rows, set aggregate to 'sum' or 'mean'. To keep them apart, set index to "
            "columns that differ, or to False for no labels."
        )
        raise no_modes_fault(table.names, cause)
    return places, labels


def _column_labels(table: Columns, layout: Layout, decimal: str | None) -> NDArray[Any]:
    if not table.has_header:
        return np.arange(len(layout.values))
    header = [without_comment_mark(table.names[0]), *table.names[1:]]
    names = require("pandas", "tables").Series([header[k] for k in layout.values])
    places, labels = _index_in_order(names, decimal)
    if len(labels) < len(names):
        # Labels are numbered as they first occur, so the first out of step is the faulty one.
        first = int(np.argmax(places != np.arange(len(places))))
        fault = f"Two columns are named {names[first]!r}"
        if places[first] < 0:
            fault = f"Column {layout.values[first]}, counted from 0, holds numbers but has no name"
        raise no_modes_fault(table.names, f"{fault}. Give the columns distinct names, in one row.")
    return labels


def _index_in_order(column: Any, decimal: str | None) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """As `index_column`, with the labels in the order of their first rows."""
    indices, labels = index_column(column, decimal, sort_dates=False)
    filled = indices >= 0
    indices[filled], order = require("pandas", "tables").factorize(indices[filled])
    return indices, labels[order]
