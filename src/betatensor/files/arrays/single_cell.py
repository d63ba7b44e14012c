"""Cells by genes, as AnnData and 10x Genomics' Cell Ranger store them."""

import csv
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from ...checks import fits_in_memory
from ...extras import require
from ...labels import checked_labels
from ...messages import listed, warn
from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import DAMAGED, naming, parsing
from ..text import text_blocks
from .keys import TOO_LARGE, Entry, choose_key
from .matrix_market import read_matrix_market

_ANNDATA, _TENX = "AnnData file", "10x Genomics file"
_TENX_ARRAYS = {"barcodes", "data", "indices", "indptr", "shape"}
# Archives such as GEO put the sample's name before each.
_TENX_FILES = (r"matrix\.mtx", r"barcodes\.tsv", r"(features|genes)\.tsv")
_GENES = "Gene Expression"


def is_anndata(root: Any) -> bool:
    """Whether an HDF5 or Zarr group is AnnData. Before version 0.8, only its tables say so."""
    if "encoding-type" in root.attrs:
        return root.attrs["encoding-type"] == "anndata"
    return all(name in root and "_index" in root[name].attrs for name in ("obs", "var"))


def read_anndata(root: Any, key: str | None, load_dense: Any = np.asarray) -> Any:
    """Read X or a layer, and its labels. The rest may be far larger, and stays in the file."""
    read_element = require("anndata.io", "anndata").read_elem
    with parsing(_ANNDATA):
        paths = {"X": "X", "raw": "raw/X"} | {n: f"layers/{n}" for n in root.get("layers", ())}
        paths = {name: path for name, path in paths.items() if _is_stored(root, path)}
    name = next((name for name, path in paths.items() if key == path), key or "X")
    path = paths[choose_key(dict.fromkeys(paths, Entry("a matrix", True)), name)]
    node, tables = root[path], {"obs": "obs", "var": "raw/var" if path == "raw/X" else "var"}
    is_dense, names = hasattr(node, "dtype"), {}
    if is_dense and load_dense is np.asarray:
        fits_in_memory(node.shape, node.dtype.itemsize, TOO_LARGE)
    with parsing(_ANNDATA), warnings.catch_warnings(action="ignore"):  # about old versions
        matrix = load_dense(node) if is_dense else read_element(node)
        for mode, table in tables.items():
            index = root[table].attrs["_index"]
            is_named = index != "_index" and index not in names
            names[index if is_named else mode] = list(map(str, read_element(root[table][index])))
        labels = checked_labels(names, matrix.shape)
    if is_dense:
        return require("xarray", "anndata").DataArray(matrix, labels, list(labels))
    tensor = from_scipy(matrix, _ANNDATA)
    tensor.labels = labels
    return tensor


def _is_stored(root: Any, path: str) -> bool:
    """Some versions write a mark in place of a part that is None."""
    return path in root and root[path].attrs.get("encoding-type") != "null"


def tenx_groups(file: Any) -> list[str]:
    """The matrices of an HDF5 file from Cell Ranger: before version 3, one for each genome."""
    return [
        name for name, node in file.items() if hasattr(node, "keys") and {*node} >= _TENX_ARRAYS
    ]


def read_tenx_hdf5(file: Any, key: str | None) -> SparseTensor:
    if (genomes := tenx_groups(file)) == ["matrix"]:
        group, columns = file["matrix"], ["features/id", "features/name", "features/feature_type"]
    else:
        group = file[choose_key(dict.fromkeys(genomes, Entry("a genome", True)), key)]
        columns, key = ["genes", "gene_names"], None
    with parsing(_TENX):
        parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
        matrix = scipy.sparse.csr_array(parts, shape=tuple(group["shape"][()][::-1]))
        matrix.check_format(full_check=True)
        barcodes, *features = (group[name].asstr("utf-8")[()] for name in ("barcodes", *columns))
    return _cells_by_genes(matrix, list(barcodes), list(zip(*features, strict=False)), key)


def tenx_files(folder: Path) -> list[list[Path]]:
    """The matrices, the barcodes and the features in a folder."""
    files = sorted(folder.glob("[!.]*"))
    return [[f for f in files if re.search(rf"{name}(\.gz)?$", f.name)] for name in _TENX_FILES]


def read_tenx_folder(folder: Path, key: str | None = None) -> SparseTensor:
    found = tenx_files(folder)
    for kind, files in zip(("matrix.mtx", "barcodes.tsv", "features.tsv"), found, strict=True):
        if len({file.name.removesuffix(".gz") for file in files}) != 1:
            raise ValueError(
                f"A 10x Genomics folder needs one {kind}, but this has "
                f"{listed(file.name for file in files)}. Give each sample's three files a folder."
            )
    (matrix_file, *_), (barcode_file, *_), (feature_file, *_) = found
    with naming(Path(matrix_file.name)):
        x = read_matrix_market(matrix_file)
    stored = (x.values, tuple(x.coords.T)) if isinstance(x, SparseTensor) else x
    matrix = scipy.sparse.coo_array(stored, shape=x.shape).T.tocsr()
    return _cells_by_genes(
        matrix, [row[0] for row in _rows(barcode_file)], _rows(feature_file), key
    )


def _rows(path: Path) -> list[Any]:
    with naming(Path(path.name)):
        lines = "".join(text_blocks(path, None)).split("\n")
    return [row for row in csv.reader(lines, delimiter="\t") if row]


def _cells_by_genes(
    matrix: Any, barcodes: list[str], features: list[Any], key: str | None
) -> SparseTensor:
    """Each feature is an identifier, and mostly a name and a type. Types have unlike scales."""
    if matrix.shape != (len(barcodes), len(features)):
        raise ValueError(
            f"The matrix has {matrix.shape[0]:,} cells and {matrix.shape[1]:,} features, but "
            f"there are {len(barcodes):,} barcodes and {len(features):,} names. {DAMAGED}"
        )
    types = [feature[2] if len(feature) > 2 else _GENES for feature in features]
    counts = {kind: Entry(f"{count:,} features", True) for kind, count in Counter(types).items()}
    chosen = choose_key(counts, key or (_GENES if _GENES in counts else None))
    if len(counts) > 1:
        if key is None:
            others = listed(repr(kind) for kind in counts if kind != chosen)
            warn(f"Only {chosen!r} was read, and not {others}. Set key to the type to read.")
        kept = [k for k, kind in enumerate(types) if kind == chosen]
        matrix, features = matrix[:, kept], [features[k] for k in kept]
    names = [feature[:2][-1] for feature in features]
    uses = Counter(names)
    genes = [n if uses[n] == 1 else f"{n} {f[0]}" for n, f in zip(names, features, strict=True)]
    tensor = from_scipy(matrix, _TENX)
    tensor.labels = checked_labels({"cell": barcodes, "gene": genes}, tensor.shape)
    return tensor
