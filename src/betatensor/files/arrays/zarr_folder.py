"""Zarr folders, opened lazily as Dask arrays."""

import posixpath
import warnings
from pathlib import Path
from typing import Any

from ...extras import require
from ..faults import parsing, refuse_options
from .conventions import auxiliaries, decoded, unpacked
from .keys import choose_array
from .single_cell import is_anndata, matrix_paths, read_anndata

_KIND = "Zarr store"


def read_zarr(path: Path, key: str | None = None) -> Any:
    """Open the array, or one array of the group, and read no chunks but those of its labels."""
    zarr, dask_array = require("zarr", "dask"), require("dask.array", "dask")
    path, key = path.resolve(), key and key.removeprefix("/")  # Workers run in other folders.
    with parsing(_KIND), warnings.catch_warnings(action="ignore"):  # about files that are not Zarr
        root = zarr.open(path, mode="r")
        nodes = dict(root.members(max_depth=None)) if isinstance(root, zarr.Group) else {"": root}
    arrays = {name: node for name, node in sorted(nodes.items()) if isinstance(node, zarr.Array)}
    for name, array in arrays.items():
        codecs = [array.metadata.to_dict().get(n) for n in ("filters", "compressor", "codecs")]
        if "pickle" in str(codecs).lower():
            cause = f"The chunks of {name or path.name!r} are pickles, which are never loaded."
            raise ValueError(f"{cause} Save the array with another codec.")
    if not isinstance(root, zarr.Group):
        refuse_options("a Zarr store of one array", key=key)
        key = ""
    elif is_anndata(root) and (key not in arrays or key in matrix_paths(root)):
        return read_anndata(root, key, dask_array.from_zarr)
    key = choose_array(arrays, key, auxiliaries(arrays))
    values, modes = dask_array.from_zarr(arrays[key]), _mode_names(arrays[key])
    if modes is None:
        return unpacked(values, _attributes(arrays[key]))
    group, name = posixpath.split(key or path.name)
    variables = {name: (modes, values, _attributes(arrays[key]))}
    for mode in modes:
        if mode != name and (labels := _find_labels(arrays, group, mode)) is not None:
            with parsing(_KIND):
                variables[mode] = ((mode,), labels[:], _attributes(labels))
    return decoded(require("xarray", "dask").Dataset(variables), name)


def _find_labels(arrays: dict[str, Any], group: str, mode: str) -> Any:
    """The vector named after the mode, in this group or the nearest above it."""
    labels = arrays.get(posixpath.join(group, mode))
    if labels is not None and _mode_names(labels) == (mode,):
        return labels
    return _find_labels(arrays, posixpath.dirname(group), mode) if group else None


def _mode_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return tuple(names) if names and all(names) and len(set(names)) == array.ndim else None


def _attributes(array: Any) -> dict[str, Any]:
    """The attributes, with the mark of a gap where CF has it.

    xarray.open_zarr would do this, but it fails on a neighbour whose modes have no names,
    and takes Zarr's default fill of 0 for the mark.
    """
    attributes = dict(array.attrs)
    named_by_xarray = attributes.pop("_ARRAY_DIMENSIONS", None) is not None
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":  # xarray's way in Zarr format 3
        coder = require("xarray.backends.zarr", "dask").FillValueCoder
        with parsing(_KIND):
            is_word = fill.lower().lstrip("+-") in ("nan", "inf", "infinity")
            number = float(fill) if is_word else coder.decode(fill, array.dtype)
        attributes["_FillValue"] = array.dtype.type(number)
    elif fill is None and named_by_xarray and array.metadata.zarr_format == 2:
        fill, is_packed = array.metadata.fill_value, "scale_factor" in attributes
        if fill is not None and array.dtype.kind in "iuf" and (fill != 0 or is_packed):
            attributes["_FillValue"] = fill
    return attributes
