"""What a MATLAB file holds, down to the fields of its structs, in the old layout and in HDF5."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...checks import fits_in_memory
from ...messages import warn
from ..faults import DAMAGED, most_bytes, parsing
from .keys import TOO_LARGE

KIND = "MATLAB file"
TOOLBOX_FIELDS = {"tensor": ("data", "size"), "sptensor": ("subs", "vals", "size")}
MODELS = ("ktensor", "ttensor")
_CLASSES = {"float64": "double", "float32": "single", "bool": "logical"}
_COMPLEX = "The array is complex. Save its magnitude or its real part."
_DEEPEST = 16  # HDF5 references can form a loop.


class Variable(NamedTuple):
    """A variable or a part of one, named as in MATLAB: `X`, `EEM.X`, `runs(2).X` or `days{3}`."""

    name: str
    kind: str
    shape: tuple[int, ...]
    load: Callable[[], Any]  # an array, a SciPy sparse array, or the fields of a Toolbox object


def classic_variables(path: Path, root: str | None) -> Iterator[Variable]:
    """List every variable, and the parts of `root` or, without one, of all."""
    with parsing(KIND):
        listing = scipy.io.whosmat(str(path), appendmat=False)
    has_others = sum(not name.startswith("__") for name, _, _ in listing) > 1
    for name, shape, kind in listing:
        if name.startswith("__"):
            continue
        # Fields, and an object's class, show only once the whole is loaded.
        if kind in ("struct", "cell", "object") and root in (None, name):
            try:
                _check_declared(shape, path)
                loaded = _load_classic(path, name, has_parts=True)
            except ValueError:
                if root is not None or not has_others:
                    raise
                warn(f"{name!r} cannot be read, so it is skipped. Set key to the data's name.")
            else:
                yield from _loaded_parts(name, loaded)
                continue
        yield Variable(name, kind, shape, partial(_load_array, path, name, kind, shape))


def _loaded_parts(name: str, value: Any) -> Iterator[Variable]:
    if scipy.sparse.issparse(value):
        yield Variable(name, "sparse", value.shape, lambda: value)
        return
    if not isinstance(value, np.ndarray):
        return
    kind, fields = _class_of(value), value.dtype.names or ()
    if kind in TOOLBOX_FIELDS and value.size == 1:
        yield Variable(name, kind, value.shape, lambda: {f: value.flat[0][f] for f in fields})
        return
    yield Variable(name, kind, value.shape, partial(_real, value))
    if kind in (*MODELS, "function") or not (fields or kind == "cell"):
        return
    for number, element in enumerate(value.ravel(order="F"), 1):
        if kind == "cell":
            yield from _loaded_parts(f"{name}{{{number}}}", element)
        record = name if value.size == 1 else f"{name}({number})"
        for field in fields:
            yield from _loaded_parts(f"{record}.{field}", element[field])


def _class_of(value: NDArray[Any]) -> str:
    if isinstance(value, scipy.io.matlab.MatlabObject):
        return str(value.classname)
    if isinstance(value, scipy.io.matlab.MatlabFunction | scipy.io.matlab.MatlabOpaque):
        return "function"
    if value.dtype.kind in "biufc":
        return _CLASSES.get(value.real.dtype.name, value.real.dtype.name)
    return {"V": "struct", "O": "cell"}.get(value.dtype.kind, "char")


def _load_array(path: Path, name: str, kind: str, shape: tuple[int, ...]) -> Any:
    # A logical array may be sparse, and then its shape says nothing of its size.
    if kind not in ("sparse", "logical"):
        _check_declared(shape, path)
        fits_in_memory(shape, np.dtype(kind).itemsize, TOO_LARGE)
    return _load_classic(path, name, has_parts=False)


def _real(array: NDArray[Any]) -> NDArray[Any]:
    if array.dtype.kind == "c":
        raise ValueError(_COMPLEX)
    return array


def _check_declared(shape: tuple[int, ...], path: Path) -> None:
    size = path.stat().st_size
    if min(shape) < 0 or math.prod(shape) > most_bytes(size, compressed=True):
        raise ValueError(
            f"The header declares shape {shape}, which {size:,} bytes cannot hold. {DAMAGED}"
        )


def _load_classic(path: Path, name: str, has_parts: bool) -> Any:
    load = partial(scipy.io.loadmat, str(path), appendmat=False, variable_names=[name])
    with parsing(KIND), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        # MATLAB stores whole doubles in small integer types. mat_dtype undoes that,
        # but also drops imaginary parts, with no more than a warning.
        variable = load(mat_dtype=True, spmatrix=False)[name]
        is_complex = any(warning.category is np.exceptions.ComplexWarning for warning in caught)
        if is_complex and has_parts:  # The part that is wanted may be real.
            variable = load(spmatrix=False)[name]
        if isinstance(variable, str):  # SciPy's way to report a variable that it cannot read
            raise ValueError(variable)
    if is_complex and not has_parts:
        raise ValueError(_COMPLEX)
    return variable


def hdf5_variables(file: Any, root: str | None) -> Iterator[Variable]:
    """The same for an open v7.3 file, of which no array is read yet."""
    with parsing(KIND):
        for name in file:
            if not name.startswith("#"):
                yield from _stored_parts(name, file[name], _DEEPEST if root in (None, name) else 0)


def _stored_parts(name: str, node: Any, depth: int) -> Iterator[Variable]:
    kind, shape = _describe(node)
    yield Variable(name, kind, shape, partial(_load_node, node))
    if depth and kind not in (*TOOLBOX_FIELDS, *MODELS, "sparse", "function_handle"):
        for suffix, child in _children(node, kind):
            yield from _stored_parts(name + suffix, child, depth - 1)


def _children(node: Any, kind: str) -> Iterator[tuple[str, Any]]:
    if kind == "cell":
        for number, element in _referred(node):
            yield f"{{{number}}}", element
    elif not _is_dataset(node):
        for field, child in node.items():
            if "MATLAB_class" in child.attrs:
                yield f".{field}", child
            else:  # An array of structs keeps one reference per element under each field.
                for number, element in _referred(child):
                    yield f"({number}).{field}", element


def _referred(node: Any) -> Iterator[tuple[int, Any]]:
    if _is_dataset(node) and node.dtype.hasobject:
        for number, reference in enumerate(node[()].ravel(), 1):
            yield number, node.file[reference]


def _is_dataset(node: Any) -> bool:
    return hasattr(node, "shape")


def _load_node(node: Any) -> Any:
    if _is_dataset(node):
        return _load_dataset(node)
    with parsing(KIND):
        kind, shape = _describe(node)
        datasets = {field: child for field, child in node.items() if _is_dataset(child)}
    fields = {field: _load_dataset(dataset) for field, dataset in datasets.items()}
    if kind in TOOLBOX_FIELDS:
        return fields
    with parsing(KIND):
        # A matrix of zeros has neither values nor row indices.
        parts: Any = (fields.get("data", []), fields.get("ir", []), fields["jc"])
        return scipy.sparse.csc_array(parts, shape=shape)


def _describe(node: Any) -> tuple[str, tuple[int, ...]]:
    kind = np.asarray(node.attrs.get("MATLAB_class", "unknown"), dtype=str).item()
    if "MATLAB_sparse" in node.attrs:
        return "sparse", (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
    if node.attrs.get("MATLAB_empty"):
        return kind, (0, 0)
    if _is_dataset(node) and kind in TOOLBOX_FIELDS:
        kind = f"classdef {kind}"  # only a reference into an undocumented store
    return kind, getattr(node, "shape", (1, 1))[::-1]


def _load_dataset(dataset: Any) -> NDArray[Any]:
    if dataset.dtype.names:
        raise ValueError(_COMPLEX)
    fits_in_memory(dataset.shape[::-1], dataset.dtype.itemsize, TOO_LARGE)
    with parsing(KIND):
        array = np.asarray(dataset[()]).T
        if dataset.attrs.get("MATLAB_empty"):  # It holds its shape instead of values.
            return np.zeros(0).reshape(array.ravel().tolist())
        return array.astype(bool) if _describe(dataset)[0] == "logical" else array
