"""MATLAB files, with the Tensor Toolbox's tensor and sptensor objects."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse
from numpy.typing import NDArray

from ..checks import fits_in_memory
from ..extras import require
from ..sparse_tensor import SparseTensor
from .faults import DAMAGED, most_bytes, parsing
from .keys import Entry, choose_key

_KIND = "MATLAB file"
_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_TOOLBOX_FIELDS = {"tensor": ("data", "size"), "sptensor": ("subs", "vals", "size")}
_COMPLEX = "The array is complex. Save its magnitude or its real part."
_TOO_LARGE = "If the file is not damaged, convert it to .npy or Zarr, which are read in pieces."


def read_mat(path: Path, key: str | None = None) -> NDArray[Any] | SparseTensor:
    """Read one variable, in MATLAB's axis order."""
    with parsing(_KIND), path.open("rb") as stream:
        is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
    return _read_hdf5(path, key) if is_hdf5 else _read_classic(path, key)


def _read_classic(path: Path, key: str | None) -> NDArray[Any] | SparseTensor:
    with parsing(_KIND):
        listing = scipy.io.whosmat(str(path), appendmat=False)
    variables = {name: (kind, shape) for name, shape, kind in listing if not name.startswith("__")}
    objects = {}
    for name, (kind, shape) in variables.items():
        # An object's class shows only once it is loaded.
        if kind == "object" and shape == (1, 1) and key in (None, name):
            objects[name] = _load_classic(path, name)
            variables[name] = (objects[name].classname, shape)
    name = _choose_variable(variables, key)
    kind, shape = variables[name]
    if name in objects:
        record = objects[name][0, 0]
        return _from_toolbox(kind, {field: record[field] for field in record.dtype.names or ()})
    # A logical array may be sparse, and then its shape says nothing of its size.
    if kind not in ("sparse", "logical"):
        _check_declared(shape, path)
    array = _load_classic(path, name)
    return _from_sparse(array) if scipy.sparse.issparse(array) else array


def _check_declared(shape: tuple[int, ...], path: Path) -> None:
    size = path.stat().st_size
    if min(shape) < 0 or math.prod(shape) > most_bytes(size, compressed=True):
        raise ValueError(
            f"The header declares shape {shape}, which {size:,} bytes cannot hold. {DAMAGED}"
        )


def _load_classic(path: Path, name: str) -> Any:
    # MATLAB stores whole doubles in small integer types. mat_dtype undoes that,
    # but also drops imaginary parts, with no more than a warning.
    with parsing(_KIND), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        variable = scipy.io.loadmat(
            str(path), appendmat=False, variable_names=[name], mat_dtype=True, spmatrix=False
        )[name]
        if isinstance(variable, str):  # SciPy's way to report a variable that it cannot read
            raise ValueError(variable)
    if any(warning.category is np.exceptions.ComplexWarning for warning in caught):
        raise ValueError(_COMPLEX)
    return variable


def _read_hdf5(path: Path, key: str | None) -> NDArray[Any] | SparseTensor:
    h5py = require("h5py", "hdf5")
    with parsing(_KIND):
        file = h5py.File(path, "r")
    with file:
        with parsing(_KIND):
            variables = {name: _describe(file[name]) for name in file if not name.startswith("#")}
        name = _choose_variable(variables, key)
        node, kind = file[name], variables[name][0]
        if isinstance(node, h5py.Dataset) and kind in _NUMERIC:
            return _load_dataset(node)
        with parsing(_KIND):
            datasets = {field: d for field, d in node.items() if isinstance(d, h5py.Dataset)}
        fields = {field: _load_dataset(dataset) for field, dataset in datasets.items()}
    if kind in _TOOLBOX_FIELDS:
        return _from_toolbox(kind, fields)
    with parsing(_KIND):
        # A matrix of zeros has neither values nor row indices.
        parts: Any = (fields.get("data", []), fields.get("ir", []), fields["jc"])
        matrix = scipy.sparse.csc_array(parts, shape=variables[name][1])
    return _from_sparse(matrix)


def _describe(node: Any) -> tuple[str, tuple[int, ...]]:
    kind = np.asarray(node.attrs.get("MATLAB_class", "unknown"), dtype=str).item()
    if "MATLAB_sparse" in node.attrs:
        return "sparse", (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    if node.attrs.get("MATLAB_empty"):
        return kind, (0, 0)
    if hasattr(node, "shape") and kind in _TOOLBOX_FIELDS:
        kind = f"classdef {kind}"  # only a reference into an undocumented store
    return kind, getattr(node, "shape", (1, 1))[::-1]


def _load_dataset(dataset: Any) -> NDArray[Any]:
    if dataset.dtype.names:
        raise ValueError(_COMPLEX)
    fits_in_memory(dataset.shape[::-1], dataset.dtype.itemsize, _TOO_LARGE)
    with parsing(_KIND):
        array = np.asarray(dataset[()]).T
        if dataset.attrs.get("MATLAB_empty"):  # It holds its shape instead of values.
            return np.zeros(0).reshape(array.ravel().tolist())
        return array.astype(bool) if _describe(dataset)[0] == "logical" else array


def _choose_variable(variables: dict[str, tuple[str, tuple[int, ...]]], key: str | None) -> str:
    entries = {name: _entry(kind, shape) for name, (kind, shape) in variables.items()}
    name = next(iter(entries)) if key is None and len(entries) == 1 else choose_key(entries, key)
    kind = variables[name][0]
    if kind in ("ktensor", "ttensor"):
        raise ValueError(f"{name!r} is a {kind}: a model, not data. Save full({name}) instead.")
    if kind not in _NUMERIC and kind not in _TOOLBOX_FIELDS:
        raise ValueError(
            f"{name!r} has class {kind}. Save the numbers as a variable of their own: "
            "an array, a sparse matrix, or a Tensor Toolbox tensor or sptensor."
        )
    return name


def _entry(kind: str, shape: tuple[int, ...]) -> Entry:
    if kind not in _NUMERIC:
        return Entry(kind, kind in _TOOLBOX_FIELDS)
    # MATLAB gives scalars and vectors two axes as well.
    return Entry(f"{kind} {shape}", len(shape) > 2 or min(shape, default=0) > 1)


def _from_sparse(matrix: Any) -> SparseTensor:
    with parsing(_KIND):
        if matrix.format == "csc":
            matrix.check_format(full_check=True)
        cells = matrix.tocoo()
    return SparseTensor(np.column_stack(cells.coords), cells.data, cells.shape)


def _from_toolbox(kind: str, fields: dict[str, Any]) -> NDArray[Any] | SparseTensor:
    for field in _TOOLBOX_FIELDS[kind]:
        if not isinstance(fields.get(field), np.ndarray) or fields[field].dtype.kind not in "biuf":
            raise ValueError(f"The {kind} has no numeric field {field!r}. {DAMAGED}")
    size = fields["size"].ravel()
    if not size.size or not np.all((size >= 0) & (size < 2.0**63) & (size == np.floor(size))):
        raise ValueError(f"The {kind} declares the impossible size {size.tolist()}. {DAMAGED}")
    shape = tuple(int(length) for length in size)
    with parsing(f"{kind} of size {shape}"):
        if kind == "tensor":  # MATLAB drops trailing modes of length 1 from the data.
            return fields["data"].reshape(shape, order="F")
        subs = fields["subs"] if fields["subs"].size else np.zeros((0, len(shape)))
        return SparseTensor(subs - 1, fields["vals"].ravel(), shape)
