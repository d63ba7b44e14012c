"""The numbers and the labels of pandas objects. pandas itself is never imported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..labels import Axes, Axis, without_objects

_NUMBERS = "biufc"
_MOST_SHOWN = 3


def axes_of_indexes(indexes: Sequence[Any], names: Sequence[Any]) -> Axes:
    return tuple(
        Axis(len(index), None if name is None else str(name), _labels_of(index))
        for index, name in zip(indexes, names, strict=True)
    )


def _labels_of(index: Any) -> NDArray[Any]:
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)  # UTC, as for tables
    labels = np.array(index)
    return labels.astype("datetime64[D]") if _holds_days(index) else without_objects(labels)


def _holds_days(index: Any) -> bool:
    return index.inferred_type == "date" and not index.hasnans


def numbers_of(name: str, table: Any) -> NDArray[Any]:
    """The cells of a DataFrame or a Series. Those that hold `pd.NA` are masked."""
    frame = table if table.ndim == 2 else table.to_frame()
    if all(isinstance(dtype, np.dtype) and dtype.kind in _NUMBERS for dtype in frame.dtypes):
        numbers = np.asarray(table)
        if not numbers.dtype.hasobject:  # as booleans beside numbers would give
            return numbers

    columns = [_as_numbers(column) for _, column in frame.items()]
    if others := [column for column in columns if column.dtype.kind not in _NUMBERS]:
        shown = ", ".join(f"{column.name!r} ({column.dtype})" for column in others[:_MOST_SHOWN])
        raise TypeError(
            f"{name} is a {type(table).__name__} with columns that are not numbers, such as "
            f"{shown}. Move labels to its index with set_index or, if each row is one cell, "
            "use betatensor.from_table."
        )
    dtype = np.result_type(*{_floats_for(column.dtype) for column in columns})
    numbers = np.empty(frame.shape, dtype, order="F")
    for k, column in enumerate(columns):
        numbers[:, k] = column.to_numpy(dtype, na_value=np.nan)
    numbers = numbers.reshape(table.shape)
    return np.ma.masked_array(numbers, np.isnan(numbers))


def _as_numbers(column: Any) -> Any:
    """The column in a type of numbers, if its objects or categories are numbers."""
    if column.dtype.kind != "O":
        return column
    objects = column.astype(object)
    known = objects.dropna().infer_objects()
    if known.dtype.kind in "biuf" or known.empty:
        return objects.where(objects.notna(), np.nan).astype(float)
    return column


def _floats_for(dtype: Any) -> type:
    if dtype.kind == "c":
        return np.complex128
    stored = np.dtype(getattr(dtype, "subtype", getattr(dtype, "numpy_dtype", dtype)))
    return np.float32 if stored.kind == "f" and stored.itemsize <= 4 else np.float64
