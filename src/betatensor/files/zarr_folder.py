"""Zarr folders, opened lazily as Dask arrays."""

from pathlib import Path
from typing import Any

from ..extras import require
from .faults import parsing, refuse_options
from .keys import array_entry, check_numeric, choose_key

_MARKERS = ("zarr.json", ".zarray", ".zgroup")


def read_zarr(path: Path, key: str | None = None) -> Any:
    """Open the array, or one array of the group, without reading any chunk."""
    if not any((path / name).exists() for name in _MARKERS):
        raise ValueError("This is a folder, but not a Zarr store. Name a file in it.")
    zarr, dask_array = require("zarr", "dask"), require("dask.array", "dask")
    with parsing("Zarr store"):
        # An absolute path still holds in workers that run in another folder.
        node = zarr.open(path.resolve(), mode="r")
        members = sorted(node.members(max_depth=None)) if isinstance(node, zarr.Group) else None
    if members is None:
        refuse_options("a Zarr store of one array", key=key)
    else:
        arrays = {name: member for name, member in members if isinstance(member, zarr.Array)}
        entries = {name: array_entry(array.shape, array.dtype) for name, array in arrays.items()}
        node = arrays[choose_key(entries, key)]
    _check_plain(node)
    return dask_array.from_zarr(node)


def _check_plain(array: Any) -> None:
    metadata = array.metadata.to_dict()
    codecs = [metadata.get(part) for part in ("filters", "compressor", "codecs")]
    if "pickle" in str(codecs).lower():
        raise ValueError(
            "The chunks are pickles, which can run code and are never loaded. "
            "Save the array with another codec."
        )
    check_numeric(array.dtype)
    if {"scale_factor", "add_offset"} & set(array.attrs):
        raise ValueError(
            "The values are packed with scale_factor or add_offset. "
            "Open the store with xarray.open_zarr, which unpacks them."
        )
