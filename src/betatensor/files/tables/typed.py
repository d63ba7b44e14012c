"""Tables whose columns have types: DataFrames and Parquet."""

from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...extras import is_instance, require
from ...messages import warn
from ...sparse_tensor import Absent, SparseTensor
from ..faults import parsing, quoted
from .columns import find_columns, no_modes_fault, wanted_columns
from .decimals import NO_VALUE
from .layout import Columns, Kind, choose_columns, kind_of
from .rows import Aggregate, Request, long_tensor
from .wide import Cells, wide_tensor


def from_table(
    frame: Any,
    modes: Sequence[Hashable],
    value: Hashable | None = None,
    *,
    absent: Absent | None = None,
    aggregate: Aggregate | None = None,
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
        What a cell without a row is: `"zero"`, the default, or `"missing"`.
    aggregate
        How the values of one cell combine: `"sum"`, the default, or `"mean"`.

    Returns
    -------
    SparseTensor
        Its `labels` map each of `modes` to that column's distinct entries, sorted. An ordered
        categorical keeps all its categories, in their order.

    Raises
    ------
    ValueError
        If a column is missing, or a value is not a number.

    Warns
    -----
    UserWarning
        If rows are left out for an empty label, or have no value. If the values look like
        measurements rather than counts, and the default of `absent` or `aggregate` affects the
        result. If labels are nearly the same, name a total, or are dates whose day and month can
        be swapped.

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
    request = Request(wanted_columns(modes, None), value, absent, aggregate)
    return _from_long_table(frame, request)


def read_parquet(path: Path, **options: Any) -> SparseTensor:
    """Read a file or a folder of them, and only the columns that are named."""
    require("pandas", "tables")
    request = Request(**options)
    dataset = _open_parquet(path)
    stored = dataset.schema.names
    if request.names:
        # pandas keeps an evenly spaced index in the file's notes, and not as a column.
        indexes = (dataset.schema.pandas_metadata or {}).get("index_columns", [])
        noted = [index["name"] for index in indexes if isinstance(index, dict) and index["name"]]
        found = find_columns([*stored, *(n for n in noted if n not in stored)], request.names)
        stored = [stored[position] for position in found if position < len(stored)]
    elif request.value is not None:
        raise no_modes_fault(stored)
    with parsing("Parquet file"):
        table = dataset.to_table(stored)
        table.validate(full=True)  # Damaged text would otherwise fail only when it is used.
        frame = table.to_pandas(integer_object_nulls=True)  # or one null makes the label 9 a 9.0
    return (_from_long_table if request.names else _from_wide_table)(frame, request)


def _open_parquet(path: Path) -> Any:
    """Folders named like `year=2024` give a column."""
    arrow, datasets = require("pyarrow", "tables"), require("pyarrow.dataset", "tables")
    if not path.is_dir():
        with parsing("Parquet file"):
            return datasets.dataset(path)
    files = [file.as_posix() for file in sorted(path.rglob("*")) if _is_part(file, path)]
    if not files:
        raise ValueError("This folder holds no Parquet files. Name a file, or the folder of one.")
    _refuse_replaced_parts(path, len(files))
    with parsing("folder of Parquet files"):
        base = path.as_posix()
        found = datasets.dataset(files, partitioning="hive", partition_base_dir=base)
        schemas = [part.physical_schema for part in found.get_fragments()]
        # As text, the folder agent=007 keeps its zeros.
        keys = [
            (name, arrow.string()) for name in found.schema.names if name not in schemas[0].names
        ]
        return datasets.dataset(
            files,
            arrow.unify_schemas([*schemas, arrow.schema(keys)], promote_options="permissive"),
            partitioning=datasets.partitioning(arrow.schema(keys), flavor="hive"),
            partition_base_dir=base,
        )


def _is_part(file: Path, folder: Path) -> bool:
    """Writers keep their own records under names such as _SUCCESS and .part-0.crc."""
    if not file.is_file() or any(p.startswith(("_", ".")) for p in file.relative_to(folder).parts):
        return False
    with file.open("rb") as stream:
        return stream.read(4) == b"PAR1" or file.suffix == ".parquet"


def _refuse_replaced_parts(folder: Path, count: int) -> None:
    """Some formats keep old parts beside new ones, and only their log tells them apart."""
    if (folder / "_delta_log").is_dir():
        log = b"".join(file.read_bytes() for file in folder.glob("_delta_log/*.json"))
        if log.count(b'"add"') != count or b'"remove"' in log:
            raise ValueError(
                "This is a Delta table, whose replaced parts would count twice. "
                "Open it with deltalake.DeltaTable, and pass its to_pandas() to bt.from_table."
            )
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        warn(
            f"{folder} is an Iceberg or Hudi table, and all its parts were read. If some were "
            "replaced, they count twice: open it with its own library, and use bt.from_table."
        )


def _from_long_table(frame: Any, request: Request) -> SparseTensor:
    columns = _select(frame, request.names)
    values = None if request.value is None else _as_numbers(columns.pop())
    return long_tensor(dict(zip(map(str, request.names), columns, strict=False)), values, request)


def _from_wide_table(frame: Any, request: Request) -> SparseTensor:
    levels = [name or "" for name in frame.index.names]
    if levels == [""] and np.array_equal(frame.index, np.arange(len(frame))):
        levels = []  # Every frame has these numbers, so they declare nothing.
    else:
        frame = frame.reset_index(names=levels, allow_duplicates=True)
    columns = [column for _, column in frame.items()]
    names = [str(name) if name == 0 else name for name in frame.columns]  # 0 is a name too.
    kinds = list(map(_kind, columns))
    table = Columns(names, kinds, columns.__getitem__, declared=len(levels))
    layout = choose_columns(table, request.index)
    rows, values = [], []
    for position in layout.values:
        try:
            numbers = _as_numbers(columns[position])
        except ValueError:
            cause = (
                f"{names[position]!r} mixes numbers and text. If it holds labels, add it to index."
            )
            raise no_modes_fault(names, cause) from None
        rows.append(np.flatnonzero(numbers))
        values.append(numbers[rows[-1]])
    places = np.repeat(np.arange(len(rows)), list(map(len, rows)))
    cells = Cells(np.concatenate(rows), places, np.concatenate(values), len(frame))
    return wide_tensor(table, layout, cells, request)


def _kind(column: Any) -> Kind:
    if column.dtype.kind in "biufc":
        return "number"
    kinds = {"number" if isinstance(e, bool) else kind_of(str(e).strip()) for e in column.dropna()}
    return "number" if "number" in kinds else "text" if "text" in kinds else "empty"


def _select(frame: Any, names: list[Hashable]) -> list[Any]:
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    if levels:
        frame = frame.reset_index(levels)
    return [frame.iloc[:, position] for position in find_columns(list(frame.columns), names)]


def _as_numbers(values: Any) -> NDArray[Any]:
    """The column as an array, with NaN where there is no value."""
    if values.dtype.kind not in "biufc":
        texts = values.astype(str).str.strip()
        empty = values.isna() | texts.isin(NO_VALUE)
        numbers = require("pandas", "tables").to_numeric(texts.mask(empty), errors="coerce")
        if (faults := numbers.isna() & ~empty).any():
            row = int(faults.argmax())
            raise ValueError(
                f"row {values.index[row]}: Found {quoted(str(values.iloc[row]))} under "
                f"{values.name!r}, which is not a number. Convert the column, or choose another "
                "as value."
            )
        values = numbers
    dtype = getattr(values.dtype, "numpy_dtype", None)
    if dtype is not None and values.hasnans:
        return values.to_numpy(dtype if dtype.kind == "f" else np.float64, na_value=np.nan)
    return values.to_numpy(dtype)
