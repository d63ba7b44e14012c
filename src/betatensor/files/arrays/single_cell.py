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
from ...messages import listed
from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import DAMAGED, TOO_LARGE, naming, parsing
from ..text import text_lines
from .keys import choose_key
from .matrix_market import read_matrix_market

_ANNDATA, _TENX, _GENES = "AnnData file", "10x Genomics file", "Gene Expression"
_TENX_ARRAYS = {"barcodes", "data", "indices", "indptr", "shape"}
_TYPE = re.compile(rf"{_GENES}|Peaks|Motifs|Custom|.+ Capture")
_HEADING = re.compile(r"(\w+[ _.])?(gene|feature|barcode|cell|chr|chrom|id|x)s?([ _.]?[a-z]+)?")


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
    with parsing(_ANNDATA), warnings.catch_warnings(action="ignore"):  # about old versions
        matrix = load_dense(node) if is_dense else read_element(node)
        for mode, table in tables.items():
            index = _index_of(read_element(root[table]))
            is_named = index.name not in (None, "index", *names)
            names[index.name if is_named else mode] = list(map(str, index))
        labels = checked_labels(names, matrix.shape)
    if is_dense:
        return require("xarray", "anndata").DataArray(matrix, labels, list(labels))
    return from_scipy(matrix, _ANNDATA, labels=labels)


def _index_of(table: Any) -> Any:
    if hasattr(table, "index"):
        return table.index
    first = table.dtype.names[0]  # of the records from before version 0.7
    entries = [entry.decode() if isinstance(entry, bytes) else entry for entry in table[first]]
    return require("pandas", "anndata").Index(entries, name=first)


def tenx_groups(file: Any) -> list[str]:
    """The matrices of an HDF5 file from Cell Ranger: before version 3, one for each genome."""
    return [name for name in file if all(f"{name}/{array}" in file for array in _TENX_ARRAYS)]


def read_tenx_hdf5(file: Any, key: str | None) -> SparseTensor:
    if (genomes := tenx_groups(file)) == ["matrix"]:
        group, columns = file["matrix"], ["features/id", "features/name", "features/feature_type"]
    else:
        group = file[choose_key(dict.fromkeys(genomes, "a genome"), key, genomes)]
        columns, key = ["genes", "gene_names"], None
    with parsing(_TENX):
        parts = tuple(group[name][()] for name in ("data", "indices", "indptr"))
        matrix = scipy.sparse.csr_array(parts, shape=tuple(group["shape"][()][::-1]))
        matrix.check_format(full_check=True)
        barcodes, *features = (group[name].asstr("utf-8")[()] for name in ("barcodes", *columns))
    return _cells_by_genes(matrix, list(barcodes), list(zip(*features, strict=False)), key)


def tenx_files(folder: Path) -> list[list[Path]]:
    """The matrices, the barcodes and the features. GEO puts the sample's name before each."""

    def ending_in(pattern: str) -> list[Path]:
        return sorted(f for f in folder.glob("[!.]*") if re.search(rf"({pattern})(\.gz)?$", f.name))

    features = ending_in(r"features\.tsv|genes\.tsv") or ending_in(r"peaks\.bed|motifs\.tsv")
    return [ending_in(r"matrix\.mtx"), ending_in(r"barcodes\.tsv"), features]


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
    barcodes = [row[0] for row in _rows(barcode_file, matrix.shape[0])]
    features = _rows(feature_file, matrix.shape[1])
    if ".bed" in feature_file.suffixes:
        features = [[f"{row[0]}:{'-'.join(row[1:3])}"] for row in features]
    elif not any(_TYPE.fullmatch(row[2]) for row in features if len(row) > 2):
        features = [row[:2] for row in features]  # The rest is annotation, such as chromosomes.
    return _cells_by_genes(matrix, barcodes, features, key)


def _rows(path: Path, count: int) -> list[Any]:
    """Other programs than Cell Ranger may put a header above the `count` rows."""
    with naming(Path(path.name)):
        lines = [line for line in text_lines(path) if line.strip() and not line.startswith("#")]
    rows = list(csv.reader(lines, delimiter="\t"))
    has_header = len(rows) == count + 1 and _HEADING.fullmatch(rows[0][0].lower() or "id")
    return rows[1:] if has_header else rows


def _cells_by_genes(matrix: Any, barcodes: list[str], features: list[Any], key: str | None) -> Any:
    """Each feature is an identifier, and mostly a name and a type. Types have unlike scales."""
    if matrix.shape != (len(barcodes), len(features)):
        raise ValueError(
            f"The matrix has {matrix.shape[0]:,} cells and {matrix.shape[1]:,} features, but "
            f"there are {len(barcodes):,} barcodes and {len(features):,} names. {DAMAGED}"
        )
    types = [feature[2] if len(feature) > 2 else _GENES for feature in features]
    counts = {kind: f"{count:,} features" for kind, count in Counter(types).items()}
    chosen = choose_key(counts, key, [_GENES] if _GENES in counts else counts)
    kept = [k for k, kind in enumerate(types) if kind == chosen]
    matrix, features = matrix[:, kept], [features[k] for k in kept]
    names = [feature[:2][-1] for feature in features]
    uses = Counter(names)
    genes = [n if uses[n] == 1 else f"{n} {f[0]}" for n, f in zip(names, features, strict=True)]
    return from_scipy(matrix, _TENX, labels={"cell": barcodes, "gene": genes})
