"""Zarr folders, opened lazily as Dask arrays."""

import base64
import json
import posixpath
import struct
from pathlib import Path
from typing import Any

from ...extras import require
from ...messages import listed
from ..faults import parsing, refuse_options
from .conventions import choose_array, decoded, unpacked
from .keys import check_numeric
from .single_cell import is_anndata, read_anndata

_KIND = "Zarr store"
METADATA = ("zarr.json", ".zarray", ".zgroup")


def read_zarr(path: Path, key: str | None = None) -> Any:
    """Open the array, or one array of the group, and read no chunks but those of its labels."""
    zarr, dask_array = require("zarr", "dask"), require("dask.array", "dask")
    node = _open(zarr, path.resolve())  # which still holds in workers that run in another folder
    if not isinstance(node, zarr.Group):
        refuse_options("a Zarr store of one array", key=key)
        key, arrays = path.name, dict[str, Any]()
    else:
        arrays, unopened = _members(node, path)
        key = key and key.removeprefix("/")
        if key not in arrays and is_anndata(node):
            for name, array in arrays.items():
                if name.split("/")[0] in ("X", "layers", "raw", "obs", "var"):
                    _refuse_pickles(array)
            return read_anndata(node, key, dask_array.from_zarr)
        for name, cause in unopened.items():
            if key in (None, name):
                raise ValueError(
                    f"Zarr cannot open {name!r} ({cause}). Save it as an array of numbers, or set "
                    f"key to another: {listed(map(repr, arrays))}."
                )
        key = choose_array(arrays, key)
        node = arrays[key]
    _refuse_pickles(node)
    check_numeric(node.dtype)
    values, modes = dask_array.from_zarr(node), _mode_names(node)
    if modes is None:
        return unpacked(values, _attributes(node))
    group, name = posixpath.split(key)
    variables = {name: (modes, values, _attributes(node))}
    for mode in modes:
        labels = _find_labels(arrays, group, mode)
        if labels is not None and mode != name:
            _refuse_pickles(labels)
            with parsing(_KIND):
                variables[mode] = ((mode,), labels[:], _attributes(labels))
    return decoded(require("xarray", "dask").Dataset(variables), name)


def _open(zarr: Any, path: Path) -> Any:
    with parsing(_KIND):
        try:
            return zarr.open(path, mode="r")
        except (KeyError, TypeError, ValueError) as error:
            if not _is_one_array(path):  # One odd array spoils a group's summary.
                return zarr.open_group(path, mode="r", use_consolidated=False)
            cause = str(error)[:120]
    raise ValueError(
        f"Zarr cannot open the array ({cause}). Save it as numbers, with Zarr's default codecs."
    )


def _is_one_array(path: Path) -> bool:
    files = (path / name for name in METADATA)
    return any("shape" in json.loads(file.read_bytes()) for file in files if file.exists())


def _members(group: Any, root: Path) -> tuple[dict[str, Any], dict[str, str]]:
    """The arrays at any depth, and why others do not open. Zarr's own list fails as a whole."""
    arrays, unopened = dict[str, Any](), dict[str, str]()
    for folder in sorted((root / group.path).iterdir()):
        if any((folder / name).exists() for name in METADATA):
            name = folder.relative_to(root).as_posix()
            try:
                member = group[folder.name]
            except Exception as error:  # An unknown type or codec raises any of several.
                unopened[name] = str(error)[:120]
                continue
            inner = ({name: member}, {}) if hasattr(member, "dtype") else _members(member, root)
            arrays |= inner[0]
            unopened |= inner[1]
    return arrays, unopened


def _find_labels(arrays: dict[str, Any], group: str, mode: str) -> Any:
    """The vector named after the mode, in this group or the nearest above it."""
    labels = arrays.get(posixpath.join(group, mode))
    if labels is not None and _mode_names(labels) == (mode,):
        return labels
    return _find_labels(arrays, posixpath.dirname(group), mode) if group else None


def _mode_names(array: Any) -> tuple[str, ...] | None:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if names and all(names) and len(set(names)) == array.ndim:
        return tuple(names)
    return None


def _attributes(array: Any) -> dict[str, Any]:
    """The attributes, with the mark of a gap where CF has it.

    xarray.open_zarr would do this, but it fails on a neighbour whose modes have no names,
    loads pickled labels, and takes Zarr's default fill of 0 for the mark.
    """
    attributes = dict(array.attrs)
    named_by_xarray = attributes.pop("_ARRAY_DIMENSIONS", None) is not None
    fill = attributes.get("_FillValue")
    if isinstance(fill, str) and array.dtype.kind == "f":  # xarray's way in Zarr format 3
        with parsing(_KIND):
            is_word = fill.lower().lstrip("+-") in ("nan", "inf", "infinity")
            (number,) = (float(fill),) if is_word else struct.unpack("<d", base64.b64decode(fill))
        attributes["_FillValue"] = array.dtype.type(number)
    elif fill is None and named_by_xarray and array.metadata.zarr_format == 2:
        fill, is_packed = array.metadata.fill_value, "scale_factor" in attributes
        if fill is not None and array.dtype.kind in "iuf" and (fill != 0 or is_packed):
            attributes["_FillValue"] = fill
    return attributes


def _refuse_pickles(array: Any) -> None:
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(part) for part in ("filters", "compressor", "codecs")]
    if "pickle" in str(codecs).lower():
        raise ValueError(
            "The chunks are pickles, which can run code and are never loaded. "
            "Save the array with another codec."
        )
