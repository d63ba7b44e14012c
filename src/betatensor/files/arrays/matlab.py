"""MATLAB files, with the Tensor Toolbox's tensor and sptensor objects."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ...extras import require
from ...messages import warn
from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import DAMAGED, parsing
from .keys import Entry, choose_key
from .matlab_variables import (
    KIND,
    MODELS,
    TOOLBOX_FIELDS,
    Variable,
    classic_variables,
    hdf5_variables,
)

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def read_mat(path: Path, key: str | None = None) -> NDArray[Any] | SparseTensor:
    """Read one variable, or one part of a struct or cell array, in MATLAB's axis order."""
    with parsing(KIND), path.open("rb") as stream:
        is_hdf5 = scipy.io.matlab.matfile_version(stream)[0] == 2
    root = None if key is None else _root(key)
    if not is_hdf5:
        return _read_one(classic_variables(path, root), key)
    h5py = require("h5py", "hdf5")
    with parsing(KIND):
        file = h5py.File(path, "r")
    with file:
        return _read_one(hdf5_variables(file, root), key)


def _root(name: str) -> str:
    return re.split(r"[.({]", name)[0]


def _read_one(listing: Iterable[Variable], key: str | None) -> NDArray[Any] | SparseTensor:
    variables = {variable.name: variable for variable in listing}
    chosen = variables[_choose(variables, key)]
    if chosen.kind in MODELS:
        raise ValueError(
            f"{chosen.name!r} is a {chosen.kind}: a model, not data. "
            f"Save full({chosen.name}) instead."
        )
    if chosen.kind in TOOLBOX_FIELDS:
        return _from_toolbox(chosen.kind, chosen.load())
    if chosen.kind not in _NUMERIC:
        raise ValueError(
            f"{chosen.name!r} has class {chosen.kind}. Save the numbers as a variable of their "
            "own: an array, a sparse matrix, or a Tensor Toolbox tensor or sptensor."
        )
    array = chosen.load()
    if scipy.sparse.issparse(array):
        return from_scipy(array, KIND)
    return _folded(array, chosen.name, variables, is_asked_for=key is not None)


def _choose(variables: dict[str, Variable], key: str | None) -> str:
    if key is None and len(variables) == 1:
        return next(iter(variables))
    # The key of a struct or a cell array narrows the choice to its parts.
    starts = (f"{key}.", f"{key}(", f"{key}{{")
    if key is not None and (parts := {n: v for n, v in variables.items() if n.startswith(starts)}):
        variables, key = parts, None
    tensors = [variable for variable in variables.values() if _is_tensor(variable)]
    # A part of a lower order, such as a factor matrix, is no rival to a variable of its own.
    least = max((_order(v) for v in tensors if v.name == _root(v.name)), default=0)
    rivals = {v.name for v in tensors if v.name == _root(v.name) or _order(v) >= least}
    # Tensors come first, because a message lists only so many.
    ordered = sorted(variables.values(), key=lambda variable: variable.name not in rivals)
    return choose_key({v.name: Entry(_description(v), v.name in rivals) for v in ordered}, key)


def _is_tensor(variable: Variable) -> bool:
    if variable.kind not in _NUMERIC:
        return variable.kind in TOOLBOX_FIELDS
    # MATLAB gives scalars and vectors two axes as well.
    return len(variable.shape) > 2 or min(variable.shape, default=0) > 1


def _order(variable: Variable) -> int:
    """2 for a matrix, and 3 for anything that may have more modes."""
    return 3 if variable.kind in TOOLBOX_FIELDS else min(len(variable.shape), 3)


def _description(variable: Variable) -> str:
    return f"{variable.kind} {variable.shape}" if variable.kind in _NUMERIC else variable.kind


def _folded(
    array: NDArray[Any], name: str, variables: dict[str, Variable], is_asked_for: bool
) -> NDArray[Any]:
    """The N-way Toolbox keeps a tensor X as a matrix, with its shape in DimX."""
    parent, dot, field = name.rpartition(".")
    wanted = f"{parent}{dot}dim{field}".lower()
    sizes = next((v for v in variables.values() if v.name.lower() == wanted), None)
    if sizes is None or array.ndim != 2 or sizes.kind not in _NUMERIC - {"sparse", "logical"}:
        return array
    if _is_tensor(sizes) or math.prod(sizes.shape) < 3:
        return array
    lengths = sizes.load().ravel().tolist()
    are_whole = all(length >= 1 and length % 1 == 0 for length in lengths)
    if are_whole and lengths[0] == len(array) and math.prod(lengths) == array.size:
        return array.reshape([int(length) for length in lengths], order="F")
    if not is_asked_for:
        warn(
            f"{name!r} has shape {array.shape}, which is not {sizes.name} = {lengths} unfolded "
            f"along its first mode, so it stays a matrix. If it is one, set key to {name!r}."
        )
    return array


def _from_toolbox(kind: str, fields: dict[str, Any]) -> NDArray[Any] | SparseTensor:
    for field in TOOLBOX_FIELDS[kind]:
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
