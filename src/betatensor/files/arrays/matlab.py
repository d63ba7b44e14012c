"""MATLAB files, with the Tensor Toolbox's tensor and sptensor objects.

SciPy's `simplify_cells` and pymatreader would be shorter, but both drop modes of length 1.
"""

import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...checks import fits_in_memory
from ...extras import require
from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import BEST_COMPRESSION, TOO_LARGE, parsing
from .keys import choose_key

_KIND = "MATLAB file"
_TENSORS, _MODELS = ("tensor", "sptensor"), ("ktensor", "ttensor")
_DEEPEST = 16  # HDF5 references can form a loop.

# By their names in MATLAB, such as EEM.X, runs(2).X or days{3}: arrays, and the classes of the rest
Parts = dict[str, Any]


def read_mat(path: Path, key: str | None = None) -> Any:
    """Read one variable, or one part of a struct or cell array, in MATLAB's axis order."""
    with parsing(_KIND), path.open("rb") as stream:
        is_classic = scipy.io.matlab.matfile_version(stream)[0] < 2
        parts = _classic_parts(path, key) if is_classic else {}
    if is_classic:
        return _read_part(parts, key)
    h5py = require("h5py", "hdf5")
    with parsing(_KIND):
        file = h5py.File(path, "r")
        parts = dict(p for name in file if name[0] != "#" for p in _stored_parts(name, file[name]))
    with file:
        return _read_part(parts, key)


def _classic_parts(path: Path, key: str | None) -> Parts:
    listing = [entry for entry in scipy.io.whosmat(str(path), False) if entry[0][:2] != "__"]
    root = _root(key or "").lower()
    listing = [entry for entry in listing if entry[0].lower() in (root, f"dim{root}")] or listing
    most = BEST_COMPRESSION * path.stat().st_size
    for name, shape, kind in listing:
        if kind not in ("sparse", "logical") and math.prod(shape) > most:  # Either may be sparse.
            raise ValueError(f"{name!r} declares shape {shape}, which the file cannot hold")
    names = [name for name, _, _ in listing]
    options = {"appendmat": False, "variable_names": names, "spmatrix": False}
    try:
        # MATLAB stores whole doubles as small integers. mat_dtype undoes that, but drops the
        # imaginary parts, with a warning. SciPy also only warns of a variable that it cannot read.
        with warnings.catch_warnings(action="error"):
            loaded = scipy.io.loadmat(str(path), mat_dtype=True, **options)
    except np.exceptions.ComplexWarning:
        loaded = scipy.io.loadmat(str(path), **options)
    return dict(part for name in names for part in _loaded_parts(name, loaded[name]))


def _loaded_parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    dtype = np.dtype(getattr(value, "dtype", "U"))
    kind = {"V": "struct", "O": "cell", "U": "char"}.get(dtype.kind)
    yield name, getattr(value, "classname", kind) or value
    if kind in ("struct", "cell") and type(value) in (np.ndarray, scipy.io.matlab.MatlabObject):
        for number, element in enumerate(value.T.flat, 1):
            if kind == "cell":
                yield from _loaded_parts(f"{name}{{{number}}}", element)
            record = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names or ():
                yield from _loaded_parts(f"{record}.{field}", element[field])


def _stored_parts(name: str, node: Any, depth: int = _DEEPEST) -> Iterator[tuple[str, Any]]:
    """The same for v7.3, whose dense arrays stay in the file."""
    kind = np.asarray(node.attrs.get("MATLAB_class", ""), dtype=str).item()
    if "MATLAB_sparse" in node.attrs:  # A matrix of zeros has neither values nor row indices.
        arrays: Any = (node.get("data", []), node.get("ir", []), node["jc"])
        shape = node.attrs["MATLAB_sparse"], len(node["jc"]) - 1
        yield name, scipy.sparse.csc_array(arrays, shape)
    elif re.fullmatch(r"double|single|logical|u?int\d+", kind):
        yield name, np.zeros((0, 0)) if node.attrs.get("MATLAB_empty") else node
    elif depth and not hasattr(node, "dtype"):
        yield name, kind
        for field, child in node.items():
            yield from _stored_parts(f"{name}.{field}", child, depth - 1)
    elif depth and node.dtype.hasobject:
        # An array of structs keeps a reference for each element under each field.
        record, _, field = name.rpartition(".")
        for number, reference in enumerate(node[()].flat, 1):
            element = f"{name}{{{number}}}" if kind == "cell" else f"{record}({number}).{field}"
            yield from _stored_parts(element, node.file[reference], depth - 1)
    else:
        yield name, kind


def _read_part(parts: Parts, key: str | None) -> Any:
    name = _choose(parts, key)
    if not (isinstance(parts[name], str) and parts[name] in _TENSORS):
        array = _array(parts, name)
        is_sparse = scipy.sparse.issparse(array)
        return from_scipy(array, _KIND) if is_sparse else _folded(array, name, parts, key)
    size = _array(parts, f"{name}.size").ravel()
    with parsing(f"{parts[name]} of size {size}"):
        shape = tuple(int(length) for length in size)
        if parts[name] == "tensor":  # MATLAB drops trailing modes of length 1 from the data.
            return _array(parts, f"{name}.data").reshape(shape, order="F")
        subs, values = _array(parts, f"{name}.subs"), _array(parts, f"{name}.vals")
        return SparseTensor(subs - 1 if subs.size else [], values.ravel(), shape)


def _root(name: str) -> str:
    return re.split(r"[.({]", name)[0]


def _choose(parts: Parts, key: str | None) -> str:
    classes = {name: part for name, part in parts.items() if isinstance(part, str)}
    objects = tuple(f"{name}." for name, kind in classes.items() if kind in _TENSORS + _MODELS)
    names = [name for name in parts if not name.startswith(objects)]
    # The key of a struct or a cell array narrows the choice to its parts.
    if key and (inner := [n for n in names if n.startswith((f"{key}.", f"{key}(", f"{key}{{"))]):
        names, key = inner, None
    # A matrix inside a struct, such as a factor, is no rival to a tensor that is a variable.
    orders = {name: _order(parts[name]) for name in names}
    least = max([2, *(orders[name] for name in names if name == _root(name))])
    rivals = [name for name in names if orders[name] >= (2 if name == _root(name) else least)]
    contents = {name: classes.get(name) or "an array" for name in names}
    return choose_key(contents, key, rivals if len(names) > 1 else names)


def _order(part: Any) -> int:
    """3 for anything that may have more than two modes. Scalars and vectors have two axes too."""
    if isinstance(part, str):
        return 3 if part in _TENSORS else 0
    return 3 if part.ndim > 2 else 2 if min(part.shape) > 1 else 0


def _array(parts: Parts, name: str) -> Any:
    part = parts.get(name, "undefined")
    if isinstance(part, str):
        remedy = f"It is a model, not data: save full({name})" if part in _MODELS else ""
        raise ValueError(f"{name!r} has class {part}. {remedy or 'Save it as an array'}.")
    if part.dtype.kind not in "biuf":
        raise ValueError(f"{name!r} is complex. Save its magnitude or its real part.")
    if not hasattr(part, "attrs"):
        return part
    fits_in_memory(part.shape[::-1], part.dtype.itemsize, TOO_LARGE)
    with parsing(_KIND):
        return np.asarray(part[()], bool if part.attrs["MATLAB_class"] == b"logical" else None).T


def _folded(array: Any, name: str, parts: Parts, key: str | None) -> Any:
    """The N-way Toolbox keeps a tensor X as a matrix, with its shape in DimX."""
    wanted = re.sub(r"\w+$", r"dim\g<0>", name).lower()
    sizes = next((n for n in parts if n.lower() == wanted and n != name), None)
    if sizes is None or array.ndim != 2 or _order(parts[sizes]) or np.size(parts[sizes]) < 3:
        return array
    lengths = _array(parts, sizes).ravel().astype(int).tolist()
    if lengths[0] == len(array) and math.prod(lengths) == array.size:
        return array.reshape(lengths, order="F")
    if key is None:
        raise ValueError(
            f"{name!r} has shape {array.shape}, which is not {sizes} = {lengths} unfolded "
            f"along its first mode. To read it as a matrix, set key to {name!r}."
        )
    return array
