"""The user's data, mask and weights, whatever their types, in the few forms that layouts take."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..backends import home_of, to_numpy
from ..extras import is_instance
from ..sparse_tensor import SparseTensor, cell_keys, on_cells_of
from .labels import Labels, check_same_labels, checked_labels


@dataclass(frozen=True)
class Source:
    """Each array is a NumPy array, a SparseTensor or a Dask array.

    A dense mask or weight has the data's order, and length 1 in the modes where it does not vary.
    """

    values: Any
    mask: Any = None
    weights: Any = None
    labels: Labels | None = None
    home: tuple[str, Any] = ("numpy", None)
    resident: Any = None  # dense values as their own library holds them, to spare a second copy

    @classmethod
    def of(cls, x: Any, mask: Any = None, cell_weights: Any = None) -> "Source":
        labels = x.labels if isinstance(x, SparseTensor) else None
        if _is_labelled(x):
            labels = checked_labels({mode: x[mode].values for mode in x.dims}, x.shape)
            x, mask, cell_weights = x.data, _aligned(mask, x), _aligned(cell_weights, x)
        values = _plain("x", x)
        if any(math.isnan(length) for length in values.shape):
            raise ValueError("x has chunks of unknown size. Call x.compute_chunk_sizes() first.")
        if 0 in values.shape:
            raise ValueError(f"x has shape {values.shape}, so it has no cells to fit.")
        for name, given in (("mask", mask), ("cell_weights", cell_weights)):
            if isinstance(given, SparseTensor) and given.ndim == values.ndim:
                check_same_labels(name, given.labels, labels, range(values.ndim))
        mask, weights = _mask(mask, values.shape), _weights(cell_weights, values.shape)
        if np.ma.is_masked(x):
            mask = _both(mask, ~np.ma.getmaskarray(x))
        if isinstance(values, SparseTensor) and values.absent == "missing":
            mask = _both(mask, on_cells_of(values, np.ones(values.nnz, bool)))
            values = on_cells_of(values, values.values)
        home = home_of(x)
        on_device = home[0] != "numpy" and isinstance(values, np.ndarray)
        resident = (x.detach() if hasattr(x, "detach") else x) if on_device else None
        return cls(values, mask, weights, labels, home, resident)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def precision(self) -> str:
        dtype = self.values.dtype
        return "float32" if dtype.kind == "f" and dtype.itemsize <= 4 else "float64"

    @property
    def is_sharded(self) -> bool:
        return is_sharded(self.values)

    @property
    def is_listed(self) -> bool:
        return any(isinstance(a, SparseTensor) for a in (self.values, self.mask, self.weights))

    def densified(self) -> "Source":
        arrays = self.values, self.mask, self.weights
        values, mask, weights = (a.to_dense() if isinstance(a, SparseTensor) else a for a in arrays)
        return Source(values, mask, weights)


def is_sharded(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def values_at(array: Any, coords: Any) -> Any:
    """The entries of a dense array that broadcasts to the data, or of a SparseTensor."""
    if not isinstance(array, SparseTensor):
        return array[tuple(c * (n > 1) for c, n in zip(coords.T, array.shape, strict=True))]
    if coords is array.coords:
        return array.values
    if not array.nnz:
        return np.zeros(len(coords), array.dtype)
    keys = cell_keys(np.concatenate([array.coords, coords]), array.shape)
    stored, sought = keys[: array.nnz], keys[array.nnz :]
    nearest = np.minimum(np.searchsorted(stored, sought), array.nnz - 1)
    return np.where(stored[nearest] == sought, array.values[nearest], array.dtype.type(0))


def _is_labelled(array: Any) -> bool:
    return is_instance(array, "xarray", "DataArray")


def _fills_with_nan(array: Any) -> bool:
    return is_instance(array, "sparse", "SparseArray") and bool(np.isnan(array.fill_value))


def _aligned(array: Any, x: Any) -> Any:
    """Line up a labelled mask or weight with `x` by the names of its modes."""
    if not _is_labelled(array):
        return array
    if strangers := set(array.dims) - set(x.dims):
        raise ValueError(f"The mask or weights have modes {strangers}, but x has {x.dims}.")
    for mode, index in array.indexes.items():
        if mode in x.indexes and not index.equals(x.indexes[mode]):
            raise ValueError(
                f"The mask or weights label {mode!r} differently from x. Use reindex_like(x)."
            )
    return array.expand_dims([m for m in x.dims if m not in array.dims]).transpose(*x.dims).data


def _plain(name: str, array: Any) -> Any:
    if _is_labelled(array):
        array = array.data
    if is_instance(array, "zarr", "Array"):
        raise TypeError(f"{name} is a Zarr array. Wrap it with dask.array.from_zarr.")
    if not (isinstance(array, SparseTensor) or is_sharded(array)):
        sparse = _as_sparse_tensor(name, array)
        array = _as_numpy(name, array) if sparse is None else sparse
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must be an array of numbers, not of {array.dtype}. "
            "For a file use betatensor.read, and for a table betatensor.from_table."
        )
    return array


def _as_numpy(name: str, array: Any) -> Any:
    try:
        return to_numpy(array)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from error


def _as_sparse_tensor(name: str, array: Any) -> SparseTensor | None:
    if scipy.sparse.issparse(array):
        listed = array.tocoo()
        return SparseTensor(np.stack(listed.coords, axis=1), listed.data, listed.shape)
    if is_instance(array, "sparse", "SparseArray"):
        if array.fill_value != 0 and not (name == "x" and _fills_with_nan(array)):
            raise ValueError(
                f"{name} has fill_value={array.fill_value}, but absent cells must be 0 (or NaN "
                "in x, for unobserved). Convert it with todense()."
            )
        listed = array.asformat("coo")
        if _fills_with_nan(array):
            return SparseTensor(listed.coords.T, listed.data, listed.shape, absent="missing")
        return SparseTensor(listed.coords.T, listed.data, listed.shape)
    if is_instance(array, "torch", "Tensor") and "sparse" in str(array.layout):
        listed = array.detach().to_sparse_coo().coalesce()
        coords, values = to_numpy(listed.indices()).T, to_numpy(listed.values())
        if values.ndim > 1:  # a hybrid tensor stores dense slices
            entry, *within = np.nonzero(values)
            coords, values = np.column_stack([coords[entry], *within]), values[(entry, *within)]
        return SparseTensor(coords, values, tuple(listed.shape))
    return None


def _broadcastable(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    array = _plain(name, array.filled(0) if isinstance(array, np.ma.MaskedArray) else array)
    padded = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    if len(padded) > len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not broadcast to the shape of x, "
            f"{shape}. Give it the same shape, or length 1 in the modes where it does not vary."
        )
    if isinstance(array, SparseTensor):
        array = on_cells_of(array, array.values)  # a cell without an entry is hidden either way
        if array.shape == shape:
            return array
        array = array.to_dense()
    array = array.reshape(padded)
    if isinstance(array, np.ndarray):
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    return array


def _stored(array: Any) -> Any:
    return array.values if isinstance(array, SparseTensor) else array


def _mask(mask: Any, shape: tuple[int, ...]) -> Any:
    if mask is None:
        return None
    mask = _broadcastable("mask", mask, shape)
    if mask.dtype == bool:
        return mask
    if is_sharded(mask):
        return mask != 0
    stored = _stored(mask)
    observed = stored != 0
    if isinstance(mask, SparseTensor):  # its values may count repeats of a cell
        return on_cells_of(mask, observed & ~np.isnan(stored))
    if np.any(observed & (stored != 1)):
        raise ValueError(
            "mask must hold only True and False, or 1 and 0, but has other values. "
            "Pass weights as cell_weights."
        )
    return observed


def _weights(weights: Any, shape: tuple[int, ...]) -> Any:
    if weights is None:
        return None
    weights = _broadcastable("cell_weights", weights, shape)
    stored = _stored(weights)
    if is_sharded(weights) or not stored.size:
        return weights
    if stored.dtype.kind == "c" or not 0 <= stored.min() <= stored.max() < np.inf:
        raise ValueError(
            "cell_weights must be real, finite and nonnegative, but they run from "
            f"{stored.min()} to {stored.max()}. Give unobserved cells the weight 0."
        )
    return weights


def _both(first: Any, second: Any) -> Any:
    """The cells that two masks both observe."""
    if first is None:
        return second
    listed, other = (first, second) if isinstance(first, SparseTensor) else (second, first)
    if not isinstance(listed, SparseTensor):
        return first & second
    observed = listed.values & values_at(other, listed.coords)
    return on_cells_of(listed, observed)
