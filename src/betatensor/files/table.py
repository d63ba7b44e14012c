"""Long tables, with one row per event or cell, as labelled sparse tensors."""

from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extras import is_instance, require
from ..sparse_tensor import SparseTensor
from .columns import find_columns, no_modes_fault, wanted_columns
from .faults import listed, parsing, quoted
from .labels import index_column, warn_of_doubtful_text

# Words the place of rows, given by position, as the user knows them: "line 7, 9".
Locate = Callable[[Sequence[int]], str]


def from_table(
    frame: Any, modes: Sequence[Hashable], value: Hashable | None = None
) -> SparseTensor:
    """Build a labelled sparse tensor from a long table.

    Parameters
    ----------
    frame
        A pandas DataFrame with one row per event or cell. Named index levels count as columns.
    modes
        The columns that index the tensor, in the order of its modes.
    value
        The column to add up in each cell. Without it, rows are counted.

    Returns
    -------
    SparseTensor
        Its `labels` map each of `modes` to that column's distinct entries, sorted. An ordered
        categorical keeps all its categories, in their order.

    Raises
    ------
    ValueError
        If a column is missing, or any row has an empty label or value.

    Warns
    -----
    UserWarning
        If labels differ only by case or a final period, or are dates that sort as text.

    Examples
    --------
    >>> import pandas as pd
    >>> trips = pd.DataFrame({"hour": [9, 17, 9], "stop": ["B", "A", "B"]})
    >>> from_table(trips, ["hour", "stop"]).to_dense()
    array([[0, 2],
           [1, 0]])
    """
    if not is_instance(frame, "pandas", "DataFrame"):
        raise TypeError(
            f"frame must be a pandas DataFrame, not {type(frame).__name__}. "
            "Convert it first or, for a file, use bt.read."
        )
    names = wanted_columns(modes, value)
    columns = _select(frame, names)
    values = None if value is None else columns.pop()
    named = dict(zip(map(str, names), columns, strict=False))
    return tensor_from_columns(named, values, lambda rows: f"row {listed(frame.index[rows])}")


def read_parquet(
    path: Path, modes: Sequence[str] | None = None, value: str | None = None
) -> SparseTensor:
    """Read only the columns that are named."""
    require("pandas", "tables")
    parquet = require("pyarrow.parquet", "tables")
    with parsing("Parquet file"):
        stored = parquet.read_schema(path).names
    if modes is None:
        raise no_modes_fault(stored)
    positions = find_columns(stored, wanted_columns(modes, value))
    with parsing("Parquet file"), parquet.ParquetFile(path) as file:
        table = file.read([stored[position] for position in positions])
        table.validate(full=True)  # Damaged text would otherwise fail only when it is used.
        frame = table.to_pandas()
    return from_table(frame, modes, value)


def tensor_from_columns(
    modes: dict[str, Any], values: Any | None, locate: Locate, decimal: str = "."
) -> SparseTensor:
    """Build the tensor from one pandas Series per mode, and one of values."""
    indexed = {name: index_column(column, decimal) for name, column in modes.items()}
    empty = {name: indices < 0 for name, (indices, _) in indexed.items()}
    if values is not None:
        empty[str(values.name)] = values.isna().to_numpy()
    _check_filled(empty, locate)
    coords = np.column_stack([indices for indices, _ in indexed.values()])
    if not len(coords):
        raise ValueError("The table has no rows of data. Check that it is complete.")
    labels = {name: entries for name, (_, entries) in indexed.items()}
    numbers = np.ones(len(coords), np.int64) if values is None else _as_numbers(values, locate)
    for name, entries in labels.items():
        warn_of_doubtful_text(name, entries)
    return SparseTensor(coords, numbers, [len(a) for a in labels.values()], labels=labels)


def _select(frame: Any, names: list[Hashable]) -> list[Any]:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        frame = frame.reset_index(levels)
    return [frame.iloc[:, position] for position in find_columns(list(frame.columns), names)]


def _check_filled(empty: dict[str, NDArray[np.bool_]], locate: Locate) -> None:
    rows = np.flatnonzero(np.logical_or.reduce(list(empty.values())))
    if rows.size:
        count = "1 row has" if rows.size == 1 else f"{rows.size:,} rows have"
        names = listed(repr(name) for name, found in empty.items() if found.any())
        raise ValueError(
            f"{locate(rows[:5].tolist())}{', ...' if rows.size > 5 else ''}: "
            f"{count} an empty entry under {names}. Fill in or remove such rows."
        )


def _as_numbers(values: Any, locate: Locate) -> NDArray[Any]:
    if values.dtype.kind not in "biufc":
        numbers = require("pandas", "tables").to_numeric(values.astype(str), errors="coerce")
        if numbers.isna().any():
            row = int(numbers.isna().argmax())
            raise ValueError(
                f"{locate([row])}: Found {quoted(str(values.iloc[row]))} under {values.name!r}, "
                "which is not a number. Convert the column, or choose another as value."
            )
        values = numbers
    return values.to_numpy(getattr(values.dtype, "numpy_dtype", None))
