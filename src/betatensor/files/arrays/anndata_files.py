"""Cells by genes, as AnnData stores them in HDF5 or Zarr."""

import warnings
from typing import Any

import numpy as np

from ...checks import fits_in_memory
from ...extras import require
from ...labels import checked_labels
from ..cells import from_scipy
from ..faults import TOO_LARGE, parsing
from .keys import choose_key

_KIND = "AnnData file"


def is_anndata(root: Any) -> bool:
    """Whether a group has AnnData's tables, which were records before version 0.7."""
    if "obs" not in root or "var" not in root or "mod" in root:  # MuData has modalities.
        return False
    return not hasattr(root["obs"], "dtype") or root["obs"].dtype.names is not None


def matrix_paths(root: Any) -> dict[str, str]:
    """The path that each key stands for. A layer outranks the short name of `.raw`."""
    raw = "raw.X" if "raw.X" in root else "raw/X"
    layers = {name: f"layers/{name}" for name in root.get("layers", ())}
    paths = {"raw": raw, **layers, "X": "X", "raw/X": raw} | {p: p for p in layers.values()}
    stored = {key: path for key, path in paths.items() if path in root}
    # Some versions write a mark in place of a part that is None.
    return {key: p for key, p in stored.items() if root[p].attrs.get("encoding-type") != "null"}


def read_anndata(root: Any, key: str | None, load_dense: Any = np.asarray) -> Any:
    """Read X or a layer, and its labels. The rest may be far larger, and stays in the file."""
    read_element, paths = require("anndata.io", "anndata").read_elem, matrix_paths(root)
    path = paths[choose_key(dict.fromkeys(paths, "a matrix"), key or "X", ())]
    node, names = root[path], dict[str, Any]()
    tables = {"obs": "obs", "var": path[:4] + "var" if path.startswith("raw") else "var"}
    is_dense = hasattr(node, "dtype")
    if is_dense and load_dense is np.asarray:
        fits_in_memory(node.shape, node.dtype.itemsize, TOO_LARGE)
    with parsing(_KIND), warnings.catch_warnings(action="ignore"):  # about old versions
        matrix = load_dense(node) if is_dense else read_element(node)
        for mode, table in tables.items():
            index = _index_of(read_element(root[table]))
            is_named = index.name not in (None, "index", *names)
            names[index.name if is_named else mode] = list(map(str, index))
        labels = checked_labels(names, matrix.shape)
    if is_dense:
        return require("xarray", "anndata").DataArray(matrix, labels, list(labels))
    return from_scipy(matrix, _KIND, labels=labels)


def _index_of(table: Any) -> Any:
    if hasattr(table, "index"):
        return table.index
    first = table.dtype.names[0]  # of the records from before version 0.7
    entries = [entry.decode() if isinstance(entry, bytes) else entry for entry in table[first]]
    return require("pandas", "anndata").Index(entries, name=first)
