"""A tensor given by its stored cells, and the checks on lists of cells."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .checks import fits_in_memory, mode_lengths, one_of
from .labels import checked_labels

Absent = Literal["zero", "missing"]
_CACHED_KEYS = 2**14  # so many at a time stay in the processor's cache


class Origin(NamedTuple):
    """How a tensor came from a file."""

    rows_combined: int = 0  # those that went into an earlier row of the same cell or label
    combined_by: str = "sum"
    row_labels: str | None = None  # for a wide table, where each came from
    column_labels: str | None = None
    is_complete: bool = False  # whether the file gave every cell, stored or not


class SparseTensor:
    """A sparse tensor, stored as the coordinates and the values of its entries (COO format).

    Parameters
    ----------
    coords
        An array with a row for each entry, which holds its 0-based index in each mode. The rows
        may come in any order. Values with the same coordinates are added up.
    values
        One value per row of `coords`. NaN marks a cell as unobserved.
    shape
        The length of each mode.
    labels
        For each mode in order, its name and one label per index.
    absent
        What a cell without an entry is: an observed `"zero"`, as in a table of counts, or
        `"missing"`, as in a table of measurements. Missing cells take no part in a fit.

    Attributes
    ----------
    coords, values
        Read-only, sorted by cell and without repeats. Explicit zeros are kept.
    shape : tuple of int
    labels : dict or None
    absent : str
    """

    absent: Absent = "zero"  # also for pickles of version 0.1, which lack it
    _origin = Origin()

    def __init__(
        self,
        coords: ArrayLike,
        values: ArrayLike,
        shape: Sequence[int],
        *,
        labels: Mapping[str, ArrayLike] | None = None,
        absent: Absent = "zero",
    ) -> None:
        one_of("absent", absent, get_args(Absent))
        self.absent, self.shape = absent, mode_lengths(shape, least=0)
        if max(self.shape, default=math.inf) >= 2**63:
            raise ValueError(f"shape needs one or more lengths below 2**63, not {self.shape}.")
        cells, numbers = checked_coords(coords, self.shape), np.asarray(values)
        if numbers.dtype.kind not in "biufc":
            raise TypeError(f"values must be numbers, not {numbers.dtype}.")
        if numbers.shape != (len(cells),):
            raise ValueError(
                f"values has shape {numbers.shape}, but coords lists {len(cells)} cells. "
                "Give one value per row of coords."
            )
        self.coords, self.values = _add_repeats(cells, numbers, self.shape)
        self.coords.flags.writeable = self.values.flags.writeable = False
        self.labels = None if labels is None else checked_labels(labels, self.shape)

    @property
    def nnz(self) -> int:
        """The number of stored cells."""
        return len(self.values)

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the values."""
        return self.values.dtype

    def to_dense(self) -> NDArray[Any]:
        """Return the tensor as a NumPy array. Missing cells are NaN, so integers become floats."""
        needs_floats = self.absent == "missing" and self.dtype.kind in "biu"
        dtype = np.dtype(np.float64) if needs_floats else self.dtype
        fits_in_memory(self.shape, dtype.itemsize, "Keep it sparse: fits take it as it is.")
        if self.absent == "missing":
            dense = np.full(self.shape, np.nan, dtype)
        else:
            dense = np.zeros(self.shape, dtype)
        dense[tuple(self.coords.T)] = self.values
        return dense

    def __repr__(self) -> str:
        details = f", modes={list(self.labels)}" if self.labels else ""
        if self.absent == "missing":
            details += ", absent='missing'"
        return f"SparseTensor(shape={self.shape}, nnz={self.nnz}, dtype={self.dtype}{details})"


def on_cells_of(tensor: SparseTensor, values: NDArray[Any]) -> SparseTensor:
    """`values` in the stored cells of `tensor`, and zeros elsewhere, without labels or a copy."""
    result = copy.copy(tensor)
    result.values, result.absent, result.labels = values, "zero", None
    return result


def borrowed(columns: Sequence[NDArray[Any]], values: NDArray[Any], shape: Any) -> SparseTensor:
    """For the length of a call. Cells that are in order keep their values and their index type."""
    coords = np.array(columns).T
    if not (values.dtype.kind in "biufc" and _are_within(coords, shape) and _ascend(columns)):
        return SparseTensor(coords, values, shape)
    tensor = SparseTensor(coords[:0], values[:0], shape)
    tensor.coords, tensor.values = coords, values.view()
    tensor.coords.flags.writeable = tensor.values.flags.writeable = False
    return tensor


def _are_within(cells: NDArray[Any], shape: tuple[int, ...]) -> bool:
    is_whole = cells.dtype.kind == "i" and cells.size > 0
    return is_whole and cells.min() >= 0 and all(cells.max(0) < shape)


def _ascend(columns: Sequence[NDArray[Any]]) -> bool:
    """Whether each cell comes after the one before it."""
    is_later = np.zeros(len(columns[0]) - 1, bool)
    for column in reversed(columns):
        is_later = (column[1:] > column[:-1]) | (is_later & (column[1:] == column[:-1]))
    return bool(is_later.all())


def checked_coords(coords: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """Return `coords` as an `(n, order)` array of valid indices into `shape`."""
    cells = np.asarray(coords)
    if cells.shape == (0,):
        cells = cells.reshape(0, len(shape))
    if cells.dtype.kind not in "iuf":
        raise TypeError(f"coords must be whole numbers, not {cells.dtype}.")
    if cells.ndim != 2 or cells.shape[1] != len(shape):
        raise ValueError(
            f"coords has shape {cells.shape}, but needs shape (n, {len(shape)}): "
            "one row per cell and one column per mode."
        )
    cells = np.asfortranarray(cells)  # all later work goes mode by mode
    if _are_within(cells, shape):
        return cells.astype(np.int64, copy=False)
    faults = {"negative": cells < 0, "past the shape": cells >= np.array(shape)}
    if cells.dtype.kind == "f":
        faults["fractional"] = cells != np.floor(cells)
    for fault, found in faults.items():
        if found.any():
            row, mode = np.argwhere(found)[0]
            raise ValueError(
                f"coords[{row}] = {tuple(cells[row].tolist())}: the index {cells[row, mode]} is "
                f"{fault}. Mode {mode} of shape {shape} takes 0 to {shape[mode] - 1}."
            )
    return cells.astype(np.int64, copy=False)


def cell_keys(coords: NDArray[np.int64], shape: tuple[int, ...]) -> NDArray[np.int64]:
    """One integer per row, equal and ordered as the cells are, even past 2⁶⁴ cells."""
    keys, span = np.zeros(len(coords), np.int64), 1
    for column, length in zip(coords.T, shape, strict=True):
        if span * length >= 2**63:
            keys, column = (np.unique(a, return_inverse=True)[1] for a in (keys, column))
            span = length = len(coords)
        keys *= length
        keys += column
        span *= length
    return keys


def _add_repeats(
    coords: NDArray[np.int64], values: NDArray[Any], shape: tuple[int, ...]
) -> tuple[NDArray[np.int64], NDArray[Any]]:
    keys = cell_keys(coords, shape)
    if np.all(keys[1:] > keys[:-1]):
        return coords.copy(order="F"), values.copy()
    keys, order = _sorted_with_order(keys)
    totals, repeats = values.take(order), np.flatnonzero(keys[1:] == keys[:-1]) + 1
    if len(repeats):
        if values.itemsize < 8:  # Small integers would wrap around. In float16, 2048 + 1 is 2048.
            totals = totals.astype(np.float64 if values.dtype.kind == "f" else np.int64)
        first = np.ones(len(keys), bool)
        first[repeats] = False
        totals, extras = totals[first], totals[repeats]
        np.add.at(totals, repeats - np.arange(1, len(repeats) + 1), extras)
        if values.dtype.kind == "f" and values.itemsize < 8:
            totals = totals.astype(np.float32)  # holds any such sum, and is what a fit uses
        keys = keys[first]
    if math.prod(shape) >= 2**63:
        return coords[np.delete(order, repeats)], totals
    # These keys are flat indices, and dividing them is faster than gathering the rows.
    cells = np.empty((len(keys), len(shape)), np.int64, order="F")
    for start in range(0, len(keys), _CACHED_KEYS):
        part, rest = cells[start : start + _CACHED_KEYS], keys[start : start + _CACHED_KEYS]
        for mode in reversed(range(len(shape))):
            whole, rest = rest, rest // shape[mode]
            np.subtract(whole, rest * shape[mode], out=part[:, mode])
    return cells, totals


def _sorted_with_order(keys: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """A stable sort, which may overwrite `keys`."""
    bits = len(keys).bit_length()
    if int(keys.max()).bit_length() + bits > 63:
        order = np.argsort(keys, kind="stable")
        return keys[order], order
    # Sorting values is several times faster than argsort, so each key carries its position.
    keys <<= bits
    keys |= np.arange(len(keys))
    keys.sort()
    order = keys & (2**bits - 1)
    keys >>= bits
    return keys, order
