"""How the columns of a table become a labelled tensor: a long table sorted, a wide one as it is."""

import math
import sys
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ...extras import require
from ...messages import listed
from ...sparse_tensor import Origin, SparseTensor, cell_keys
from ..cells import from_rows
from .decimals import kind_of, numbers_of, shown_mark
from .labels import at_rows, categorical, label_array, shows_comma, sorted_labels, totals_among
from .layout import choose_columns
from .table import NO_ROWS, Request, Table, no_modes_fault

_SMALL_COUNT = 10
_ROUNDING = 2e-3  # how far a total of fractions may be from their sum, as each is rounded


def sheet_tensor(table: Table, request: Request) -> SparseTensor:
    """Files that were joined end to end repeat their header, which would count as an event."""
    same = np.full(len(table.columns[0]), table.has_header)
    for name, column in zip(table.names[::-1], table.columns[::-1], strict=True):
        if same.any():
            same &= column.isin([name, f" {name}", f"\ufeff{name}"]).to_numpy(bool)
    if same.any():
        raise table.fault(same.argmax(), "The header is repeated. Remove such rows.")
    return table_tensor(table, request)


def table_tensor(table: Table, request: Request) -> SparseTensor:
    if not table.columns or not len(table.columns[0]):
        raise ValueError(NO_ROWS)
    return (_long_tensor if request.modes else _wide_tensor)(table, request)


def _long_tensor(table: Table, request: Request) -> SparseTensor:
    count, order, mark = len(table.columns[0]), len(request.modes), request.decimal
    columns, is_total = list(map(categorical, table.columns[:order])), np.zeros(count, bool)
    values: NDArray[Any] = np.broadcast_to(np.int64(1), count)
    if request.value is not None:
        mark = mark or shown_mark(table, [order])
        values = numbers_of(table, order, mark or ".")
        is_total = _total_rows(columns, values[:, None])
    table.columns.clear()  # Their text takes more memory than all the rest.
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    kept = _labelled_rows(table, ~is_total, columns, request)
    is_empty = np.isnan(values)
    for column in columns if is_empty.any() and not is_empty.all() else ():
        # A row of units or remarks has no value, and has words where all data have numbers.
        is_word = np.array([kind_of(str(label)) == "text" for label in column.categories])
        words = is_word[column.codes] & kept
        if words.any() and is_empty[words].all():
            raise table.fault(words.argmax(), "This row looks like a note, not data. Remove it.")
    values = values if kept.all() else values[kept]
    coords, labels = np.empty((len(values), order), np.int64, order="F"), {}
    for mode, name in enumerate(map(str, request.modes)):
        column = at_rows(columns[mode], kept)
        label_mark = _label_mark(table, column, mark)
        coords[:, mode], labels[name] = sorted_labels(column, name, label_mark, request)
    tensor, remedies = _combined(coords, values, labels, request), []
    # The defaults suit only counts: rows add up, and no row means none.
    if request.aggregate is None and tensor.nnz < len(values):
        remedies.append("Some cells have several rows: set aggregate to 'mean' or 'sum'.")
    if request.absent is None and tensor.nnz < math.prod(tensor.shape):
        remedies.append("Some cells have no row: set absent to 'missing' or 'zero'.")
    if remedies and not _are_counts(values):
        raise ValueError(" ".join(["The values may be measurements, not counts.", *remedies]))
    return tensor


def _wide_tensor(table: Table, request: Request) -> SparseTensor:
    pd, (labelling, valued) = require("pandas", "tables"), choose_columns(table, request.index)
    mark = request.decimal or shown_mark(table, valued)
    matrix = _nonzeros(table, valued, mark or ".")
    parts = [categorical(table.columns[position]) for position in labelling]
    rows = parts[0] if len(parts) == 1 and not parts[0].ordered else _joined(parts, matrix.shape[0])
    names = [table.names[k] if table.has_header else n for n, k in enumerate(valued)]
    columns, source = categorical(pd.Series(names)), listed(map(table.title, labelling))
    # Labels are numbered as they first occur, so the first out of step is the faulty one.
    for first in np.flatnonzero(columns.codes != np.arange(len(names))):
        cause = f"The numbers under {table.title(valued[first])} need a distinct name, in one row."
        raise no_modes_fault(table.names, cause)

    kept_rows = _labelled_rows(table, ~_total_rows(parts, matrix), [rows], request)
    kept_columns = ~_total_rows([columns], matrix.T)
    gaps = np.bincount(matrix.indices[np.isnan(matrix.data)], minlength=len(rows))
    for row in np.flatnonzero((gaps == len(valued)) & kept_rows & (request.absent is None)):
        if kind_of(str(rows[row])) == "text" and str(table.columns[valued[0]].iloc[row]) == "":
            remedy = "Remove it if it is a note, or set absent to 'missing' or 'zero' to keep it."
            raise table.fault(row, f"The row {rows[row]!r} has no values. {remedy}")
    if not (kept_rows.all() and kept_columns.all()):
        matrix = matrix[kept_rows][:, kept_columns]
    rows, columns = at_rows(rows, kept_rows), at_rows(columns, kept_columns)
    if (repeats := len(rows) - len(rows.categories)) and request.aggregate is None:
        cause = (
            f"The row label {str(rows[rows.duplicated()][0])!r} is repeated under {source}. Set "
            "aggregate to 'sum' or 'mean', or index to columns that differ, or to False for none."
        )
        raise no_modes_fault(table.names, cause)

    corner = " ".join(str(table.names[k]) for k in labelling).strip()
    modes = {"row" if corner in ("", "column") else corner: rows, "column": columns}
    labels = {m: label_array(c.categories, _label_mark(table, c, mark)) for m, c in modes.items()}
    tensor = _combined(*_cells(matrix, rows.codes, request), labels, request)
    header = "the header" if table.has_header else "none"
    tensor._origin = Origin(repeats, request.aggregate or "sum", source, header, is_complete=True)
    return tensor


def _nonzeros(table: Table, positions: list[int], mark: str) -> Any:
    """The values as a sparse matrix, with NaN where there is none."""
    rows, values = [], []
    remedy = " If this column holds labels, add it to index, or set modes for a long table."
    for position in positions:
        numbers = numbers_of(table, position, mark, remedy)
        rows.append(np.flatnonzero(numbers))
        values.append(numbers[rows[-1]].astype("f4" if numbers.dtype == "f2" else numbers.dtype))
    parts = np.concatenate(values), np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(parts, shape=(len(table.columns[0]), len(positions)))


def _joined(parts: list[Any], count: int) -> Any:
    texts = [np.array([*map(str, part.categories), ""], object)[part.codes] for part in parts]
    labels = list(map(" ".join, zip(*texts, strict=True))) or range(count)
    return categorical(require("pandas", "tables").Series(labels))


def _cells(matrix: Any, places: NDArray[Any], request: Request) -> tuple[NDArray[Any], Any]:
    """The coordinates and values to store, where `places` has the index of each row."""
    gaps, size = np.isnan(matrix.data), math.prod(matrix.shape)
    if request.absent is None and gaps.any() and matrix.nnz == size and _are_counts(matrix.data):
        raise ValueError(
            "The table has counts, empty cells and no 0, as a pivot table has. Set absent to "
            "'zero' if an empty cell means none, or to 'missing' if it was not measured."
        )
    matrix.data[gaps & (request.absent == "zero")] = 0
    # A zero that is not stored would be missing, and would not count in a mean or against a NaN.
    zeros_count = request.aggregate == "mean" or (request.aggregate and gaps.any())
    if 2 * np.count_nonzero(matrix.data) < size and request.absent != "missing" and not zeros_count:
        rows, columns, values = scipy.sparse.find(matrix)
    else:
        rows, columns = np.indices(matrix.shape, np.int32).reshape(2, -1)
        values = matrix.toarray(order="C").ravel()
    return np.array([places[rows], columns]).T, values


def _labelled_rows(table: Table, kept: Any, labels: list[Any], request: Request) -> Any:
    """Those of the `kept` rows that have all their labels."""
    unlabelled = kept & np.logical_or.reduce([column.isna() for column in labels])
    if unlabelled.any() and not request.drop_unlabelled:
        remedy = "Fill it in, or set drop_unlabelled to True to leave such rows out."
        raise table.fault(unlabelled.argmax(), f"This row has an empty label. {remedy}")
    if not (kept := kept & ~unlabelled).any():
        raise ValueError(NO_ROWS)
    return kept


def _label_mark(table: Table, column: Any, mark: str | None) -> str:
    """Semicolons are the delimiter where the comma is the decimal mark, so labels may show it."""
    return mark or ("," if table.delimiter == ";" and shows_comma(column.categories) else ".")


def _are_counts(values: NDArray[Any]) -> bool:
    """Whether the least value is small and whole, and any fractions are few and in a wide range."""
    values = values[np.isfinite(values)].real.astype(float, copy=False)
    least = values.min() if values.size else 0
    fractions = np.count_nonzero(values != np.floor(values))
    if fractions and (2 * fractions >= len(values) or 10 * least > values.max()):
        return False
    return abs(least) <= _SMALL_COUNT and least % 1 == 0


def _combined(coords: Any, values: Any, labels: dict[str, Any], request: Request) -> SparseTensor:
    shape = tuple(map(len, labels.values()))
    tensor = from_rows(coords, values, shape, request.aggregate, labels, skips_nan=True)
    tensor.absent = request.absent or "zero"
    return tensor


def _total_rows(labels: list[Any], values: Any) -> NDArray[np.bool_]:
    """The rows of a label such as Total, if they all equal the sum of the rows that they cover.

    A total covers the rows that share its other labels, or else those since the total before.
    """
    is_total, totals = np.zeros(values.shape[0], bool), list(map(totals_among, labels))
    if not any(totals):
        return is_total
    named = np.array([column.isin(found) for column, found in zip(labels, totals, strict=True)]).T
    codes = np.array([column.codes for column in labels], np.int64).T + 1
    is_plain: Any = ~named.any(axis=1)
    rows, shape = np.flatnonzero(~is_plain), tuple(codes.max(axis=0) + 1)
    values = scipy.sparse.csr_array(values.astype(float))
    is_unknown = np.isnan(values[rows].toarray())
    tolerance = _ROUNDING if np.any(np.nan_to_num(values.data, copy=False) % 1) else 0

    def sums(keys: NDArray[Any], among: Any) -> NDArray[Any]:
        groups = np.unique(keys, return_inverse=True)[1]
        members = scipy.sparse.csr_array((among, (groups, np.arange(len(groups)))))
        return (members @ values)[groups[rows]].toarray()

    def are_sums(stated: NDArray[Any], keys: NDArray[Any]) -> Any:
        return np.all(np.isclose(stated, sums(keys, is_plain), tolerance, 0) | is_unknown, axis=1)

    agrees = are_sums(values[rows].toarray(), np.cumsum(~is_plain) + is_plain)
    stated, margins = sums(cell_keys(codes, shape), ~is_plain), (named | (codes == 0))[rows]
    for margin in np.unique(margins, axis=0):
        keys = cell_keys(codes * ~margin, shape)
        agrees |= np.all(margins == margin, axis=1) & are_sums(stated, keys)
    counts = named[rows].sum(axis=1)  # A row that names several totals says least about each.
    for mode_codes, is_named in zip(codes[rows].T, named[rows].T, strict=True):
        for has_label in (mode_codes == code for code in np.unique(mode_codes[is_named])):
            is_telling = has_label & (counts == counts[has_label].min())
            is_total[rows[has_label]] |= agrees[is_telling].all()
    return is_total & is_plain.any()
