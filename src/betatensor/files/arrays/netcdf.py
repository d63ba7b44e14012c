"""NetCDF and HDF5 files."""

import posixpath
from pathlib import Path
from typing import Any

import numpy as np

from ...checks import fits_in_memory
from ...extras import require
from ..faults import TOO_LARGE, parsing
from .conventions import auxiliaries, decoded, unpacked
from .keys import choose_array
from .single_cell import is_anndata, matrix_paths, read_anndata, read_tenx_hdf5, tenx_groups

_HDF5, _NETCDF = "HDF5 file", "NetCDF file"
# What NetCDF leaves in a cell that was never written. A byte has no value to spare for it.
_UNWRITTEN = {
    "f4": 9.969209968386869e36, "f8": 9.969209968386869e36,
    "i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63,
    "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2,
}  # fmt: skip


def read_netcdf3(path: Path, key: str | None = None) -> Any:
    """Read one variable as a DataArray."""
    xarray = require("xarray", "netcdf")
    # A stream is read by SciPy; a path would be mapped, and stay open after an error.
    with path.open("rb") as stream:
        with parsing(_NETCDF):
            dataset = xarray.open_dataset(stream, engine="scipy", decode_cf=False)
        with dataset:
            arrays = dataset.variables
            return _load(dataset, choose_array(arrays, key, auxiliaries(arrays)))


def read_hdf5(path: Path, key: str | None = None) -> Any:
    """Read one dataset: a DataArray if it has dimension scales, as in NetCDF 4, or an array."""
    h5py = require("h5py", "hdf5")
    with parsing(_HDF5):
        nodes = {"": (file := h5py.File(path, "r"))}
        file.visititems(nodes.__setitem__)
    with file:
        key = key and key.removeprefix("/")
        arrays = {name: node for name, node in nodes.items() if isinstance(node, h5py.Dataset)}
        if is_anndata(file) and (key not in arrays or key in matrix_paths(file)):
            return read_anndata(file, key)
        if key not in arrays and tenx_groups(file):
            return read_tenx_hdf5(file, key)
        marks = {mark for node in nodes.values() for mark in node.attrs}
        if key is None and marks & {"encoding-type", "pandas_type"}:  # Their arrays are only parts.
            raise ValueError("Open MuData or a pandas store with its library, or set key.")
        key = choose_array(arrays, key, auxiliaries(arrays))
        array = nodes[key]
        fits_in_memory(array.shape or (), array.dtype.itemsize, TOO_LARGE)
        with parsing(_HDF5):
            has_scales = array.ndim and all(len(dimension) for dimension in array.dims)
            values = None if has_scales else np.asarray(array[()])
        if values is not None:
            return unpacked(values, array.attrs)
    xarray, (group, name) = require("xarray", "netcdf"), posixpath.split(key)
    require("h5netcdf", "netcdf")
    with parsing(_NETCDF):
        tree = xarray.open_datatree(path, engine="h5netcdf", decode_cf=False, phony_dims="access")
    with tree:  # A group shares the coordinates of those above it.
        return _load(tree[f"/{group}"].to_dataset(), name)


def _load(dataset: Any, name: str) -> Any:
    with parsing(_NETCDF):
        stored = dataset[name].variable.load()
    mark = _UNWRITTEN.get(stored.dtype.str[1:])
    # Where integers have a mark of their own, or another sign, the usual mark is a value.
    if mark and (stored.dtype.kind == "f" or not {"_FillValue", "_Unsigned"} & {*stored.attrs}):
        unwritten = stored.values == stored.dtype.type(mark)
        if unwritten.any():
            dataset[name] = stored.copy(data=np.where(unwritten, np.nan, stored.values))
    return decoded(dataset, name).load()
