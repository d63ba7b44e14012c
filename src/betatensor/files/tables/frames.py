"""Tables whose columns have types, as pandas holds them."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np

from ...extras import is_instance
from ...sparse_tensor import Absent, SparseTensor
from ..options import Aggregate, checked_options
from .table import Request, Table
from .tensor import table_tensor


def from_table(
    frame: Any,
    modes: Sequence[Hashable],
    value: Hashable | None = None,
    *,
    absent: Absent | None = None,
    aggregate: Aggregate | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    merge_labels: bool | None = None,
    drop_unlabelled: bool | None = None,
) -> SparseTensor:
    """Build a labelled sparse tensor from a long table.

    Parameters
    ----------
    frame
        A pandas DataFrame with one row per event or cell. Named index levels count as columns.
    modes
        The columns that index the tensor, in the order of its modes.
    value
        The column that fills the cells. Without it, rows are counted. A cell whose values are
        all empty or NA is unobserved.
    absent
        What a cell without a row is: `"zero"` or `"missing"`. For counts, the default is zero.
    aggregate
        How the values of one cell combine: `"sum"` or `"mean"`. For counts, the default is the sum.
    decimal
        The decimal mark of numbers that are stored as text, where the values do not show it.
    dayfirst
        Whether the day comes before the month, where labels such as `02/01/2024` do not show it.
    merge_labels
        Whether labels that look alike are one, such as `Erie` and `ERIE`, or `9` and `9.0`.
    drop_unlabelled
        Whether to leave out the rows that have an empty label, which are otherwise an error.

    Returns
    -------
    SparseTensor
        Its `labels` map each of `modes` to that column's distinct entries, sorted. An ordered
        categorical keeps all its categories, in their order.

    Raises
    ------
    ValueError
        If a column is missing, a value is not a number, or the result depends on an option that
        is not set. The message names that option.
    """
    modes = () if modes is None else modes  # which is refused, and does not mean a wide table
    options = {name: given for name, given in locals().items() if name != "frame"}
    if not is_instance(frame, "pandas", "DataFrame"):
        raise TypeError(f"frame must be a DataFrame, not {type(frame).__name__}. Try bt.read.")
    return frame_tensor(frame, Request(**checked_options(options)))


def frame_tensor(frame: Any, request: Request) -> SparseTensor:
    rows, levels = frame.index, list(frame.index.names)
    if request.modes:
        levels = [name for name in levels if name is not None and name not in frame]
        frame = frame.reset_index(levels) if levels else frame
    elif levels == [None] and np.array_equal(rows, np.arange(len(frame))):
        levels = []  # Every frame has these numbers, so they declare nothing.
    else:
        frame = frame.reset_index(names=[name or "" for name in levels], allow_duplicates=True)
    positions = request.positions(list(frame.columns))
    names = frame.columns[positions].tolist()
    columns = [frame.iloc[:, position] for position in positions]
    for k, column in enumerate(columns):  # Impala and older Spark store text as bytes.
        if column.dtype.kind == "O" and any(isinstance(e, bytes) for e in column.dropna().iloc[:1]):
            columns[k] = column.str.decode("utf-8")
    table = Table(names, columns, lambda row: f"row {rows[row]}", declared=len(levels))
    return table_tensor(table, request)
