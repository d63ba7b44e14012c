"""What other libraries' containers hold. None of those libraries is imported here."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import backend_class, beside, home_of, is_remote, library_of, to_numpy
from ..extras import is_instance
from ..labels import Axes, Axis, axes_of, index_labels, without_objects
from ..sparse_tensor import SparseTensor, borrowed
from .lining_up import line_up

_REMEDY = "For a file use betatensor.read, and for a table betatensor.from_table."


class Contents(NamedTuple):
    array: Any  # still of its own library, and on its own device
    axes: Axes | None  # None if it has neither names nor labels


def unpack(name: str, container: Any) -> Contents:
    """Part the argument `name` into its array and its labels."""
    if isinstance(container, SparseTensor):
        return Contents(container, axes_of(container.labels))
    if is_xarray(container):
        return Contents(container.data, _xarray_axes(container))
    if _is_pandas(container):
        axes = tuple(_axis_of(index, index.name) for index in container.axes)
        return Contents(_numbers_of(name, container), axes)
    if is_instance(container, "anndata", "AnnData"):
        return _unpack_anndata(name, container)
    if is_instance(container, "pyttb", "tensor"):
        return Contents(container.data, None)
    if is_instance(container, "pyttb", "sptensor"):
        coords = container.subs.reshape(-1, len(container.shape))
        return Contents(SparseTensor(coords, container.vals.ravel(), container.shape), None)
    if isinstance(container, list | tuple) and _holds_more_than_numbers(container):
        return _stack(name, container)
    backend_class(library_of(container)).refuse_traced(container)
    return Contents(container, None)


def plain(name: str, array: Any) -> Any:
    """An unpacked array as a SparseTensor, or an array of numbers: NumPy's, Dask's or remote."""
    if is_instance(array, "zarr", "Array"):
        raise TypeError(f"{name} is a Zarr array. Wrap it with dask.array.from_zarr.")
    if is_instance(array, "xarray", "Dataset"):
        raise TypeError(
            f"{name} is an xarray Dataset. Choose one of its variables, {list(array.data_vars)}, "
            "or stack them with to_dataarray()."
        )
    if hasattr(array, "factor_matrices"):
        raise TypeError(
            f"{name} is a {type(array).__name__}, which is a model. Pass its full() as data, or "
            "itself as init."
        )
    converted = array
    if not (isinstance(array, SparseTensor) or is_sharded(array)):
        sparse = _as_sparse_tensor(name, array)
        if sparse is None and is_remote(array):
            return without_graph(array)
        converted = _as_numpy(name, array) if sparse is None else sparse
    if converted.dtype.kind not in "biufc":
        found = type(array).__name__
        if converted.ndim:
            found += f" of {converted.dtype}"
        raise TypeError(f"{name} must be an array of numbers, not {found}. {_REMEDY}")
    return converted


def without_graph(array: Any) -> Any:
    return array.detach() if hasattr(array, "detach") else array


def is_sharded(array: Any) -> bool:
    return is_instance(array, "dask.array", "Array")


def is_masked_array(array: Any) -> bool:
    return is_instance(array, "numpy.ma", "MaskedArray")


def is_xarray(array: Any) -> bool:
    return is_instance(array, "xarray", "DataArray")


def _is_pandas(array: Any) -> bool:
    return is_instance(array, "pandas", "DataFrame") or is_instance(array, "pandas", "Series")


def _xarray_axes(array: Any) -> Axes:
    axes = []
    for mode, length in zip(array.dims, array.shape, strict=True):
        labels = without_objects(array[mode].values) if mode in array.coords else None
        axes.append(Axis(length, str(mode), labels))
    return tuple(axes)


def _axis_of(index: Any, name: Any) -> Axis:
    return Axis(len(index), None if name is None else str(name), index_labels(index))


def _numbers_of(name: str, table: Any) -> NDArray[Any]:
    """The cells of a DataFrame or a Series. Those that hold `pd.NA` are masked."""
    frame = table if table.ndim == 2 else table.to_frame()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in frame.dtypes):
        numbers = np.asarray(table)
        if not numbers.dtype.hasobject:  # as booleans beside numbers would give
            return numbers

    columns = [_as_numbers(column) for _, column in frame.items()]
    if others := [column for column in columns if column.dtype.kind not in "biufc"]:
        shown = ", ".join(f"{column.name!r} ({column.dtype})" for column in others[:3])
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


def _unpack_anndata(name: str, annotated: Any) -> Contents:
    matrix = annotated.X
    if matrix is None:
        raise ValueError(f"{name} is an AnnData without X. Set its X to one of its layers.")
    if hasattr(matrix, "to_memory"):  # sparse, and still in its file
        matrix = matrix.to_memory()
    axes = _axis_of(annotated.obs_names, "obs"), _axis_of(annotated.var_names, "var")
    return Contents(matrix, axes)


def _holds_more_than_numbers(nested: Sequence[Any]) -> bool:
    """Whether nested lists hold masks or labels, which NumPy would drop, or a device's arrays."""
    one_of_each_type = dict(zip(map(type, nested), nested, strict=True)).values()
    for item in one_of_each_type:
        if is_masked_array(item) or is_xarray(item) or _is_pandas(item):
            return True
        if library_of(item) != "numpy":
            return True
    if not any(isinstance(item, list | tuple) for item in one_of_each_type):
        return False
    return any(isinstance(item, list | tuple) and _holds_more_than_numbers(item) for item in nested)


def _stack(name: str, items: Sequence[Any]) -> Contents:
    """Slices along a new first mode, each with its mask, and lined up with the first."""
    contents = [unpack(name, item) for item in items]
    first = contents[0].axes
    slices, homes = [], {home_of(array) for array, _ in contents}
    stays_on_device = len(homes) == 1 and not first and is_remote(contents[0].array)
    for array, axes in contents:
        if not (stays_on_device or is_masked_array(array)):
            array = _as_numpy(name, array)
        if first and axes and len(axes) == len(first):
            arrangement = line_up(f"A slice of {name}", axes, "the first", first)
            array = arrangement.apply(array)
        slices.append(array)
    if len(shapes := {tuple(array.shape) for array in slices}) > 1:
        raise ValueError(f"{name} is not a rectangular array: its slices have shapes {shapes}.")
    if stays_on_device:
        with beside(slices[0]) as backend:
            return Contents(backend.xp.stack(slices), None)
    return Contents(np.ma.stack(slices), (Axis(len(items)), *first) if first else None)


def _as_numpy(name: str, array: Any) -> Any:
    try:
        return to_numpy(array)
    except ValueError as error:
        raise ValueError(
            f"{name} is not a rectangular array, but an uneven {type(array).__name__}: {error}"
        ) from error


def _as_sparse_tensor(name: str, array: Any) -> SparseTensor | None:
    if any(is_instance(array, "scipy.sparse", kind) for kind in ("sparray", "spmatrix")):
        listed = array.tocoo(copy=False)  # this checks the indices, which `tocsr` trusts
        if array.format == "csc" and array.shape[0] <= array.nnz:
            listed = array.tocsr().tocoo(copy=False)  # in order, without a sort
        return borrowed(listed.coords, listed.data, listed.shape)
    if is_instance(array, "sparse", "SparseArray"):
        listed = array.asformat("coo")
        if name == "x" and np.isnan(array.fill_value):
            return SparseTensor(listed.coords.T, listed.data, listed.shape, absent="missing")
        if array.fill_value != 0:
            raise ValueError(
                f"{name} has fill_value={array.fill_value}, but absent cells must be 0 (or NaN "
                "in x, for unobserved). Convert it with todense()."
            )
        return SparseTensor(listed.coords.T, listed.data, listed.shape)
    if is_instance(array, "torch", "Tensor") and "sparse" in str(array.layout):
        listed = array.detach().to_sparse_coo().coalesce()
        coords, values = to_numpy(listed.indices()).T, to_numpy(listed.values())
        if values.ndim > 1:  # a hybrid tensor stores dense slices
            entry, *within = np.nonzero(values)
            coords, values = np.column_stack([coords[entry], *within]), values[(entry, *within)]
        return SparseTensor(coords, values, tuple(listed.shape))
    return None
