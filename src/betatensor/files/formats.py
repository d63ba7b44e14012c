"""The formats that are read, and which one a file has."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .arrays.matlab import read_mat
from .arrays.matrix_market import read_matrix_market
from .arrays.netcdf import read_hdf5, read_netcdf3
from .arrays.numpy_files import read_npy, read_npz
from .arrays.single_cell import read_tenx_folder, tenx_files
from .arrays.zarr_folder import read_zarr
from .faults import parsing
from .tables.delimited import read_delimited
from .tables.parquet import is_parquet, read_parquet
from .tables.workbook import read_workbook
from .text import byte_blocks, content_ending, is_compressed
from .tns import BANNER, has_header, read_tns, top_lines


class Format(NamedTuple):
    name: str
    reader: Callable[..., Any]
    options: tuple[str, ...]
    endings: str = ""
    start: bytes = b"(?!)"  # a pattern for its first bytes
    member: str = "(?!)"  # a pattern for a file that it holds, if it is a zip archive


_ROWS = ("modes", "value", "index", "absent", "aggregate")
_LABELS = ("decimal", "dayfirst", "merge_labels", "drop_unlabelled")
_SHEET = (*_ROWS, *_LABELS, "header")
_TABLE = Format("a CSV or TSV table", read_delimited, (*_SHEET, "encoding"), ".csv .tsv .tab")
TNS = Format("a .tns file", read_tns, ("index_base", "shape", "order", "aggregate"), ".tns")
_MATRIX_MARKET = Format("a Matrix Market file", read_matrix_market, ("aggregate",), ".mtx")
_PARQUET = Format("a Parquet table", read_parquet, (*_ROWS, *_LABELS), ".parquet", rb"PAR1\x15")
_HDF5_START = rb"\x89HDF|(.{512}|.{1024}|.{2048})\x89HDF\r\n"  # It may follow a block of anything.
_BINARY = (
    Format("an .npy file", read_npy, (), ".npy", rb"\x93NUMPY"),
    Format("an .npz file", read_npz, ("key",), ".npz", member=r".*\.npy"),
    Format("a MATLAB file", read_mat, ("key",), ".mat", rb"MATLAB (5\.0|7\.\d)"),
    Format("a NetCDF 3 file", read_netcdf3, ("key",), "", rb"CDF[\x01\x02]"),
    Format("an HDF5 or NetCDF 4 file", read_hdf5, ("key",), ".h5 .hdf5 .h5ad .nc", _HDF5_START),
    Format("a workbook", read_workbook, ("key", *_SHEET), ".xlsx .xlsm .xls .ods", member="xl/.*"),
    _PARQUET,
)
_UNREAD = re.compile(
    r"\.(pkl|pickle|pth?|joblib|tar|tgz|7z|rar|zst|lz4|rds|rda|rdata|feather|arrow|dta|sav|db|"
    r"sqlite|sas7bdat|jsonl?|xml|html?|pdf|docx|png|jpe?g|tiff?|nii|fits|wav|grib)"
)


def find_format(path: Path, options: dict[str, Any]) -> Format:
    """Go by the first bytes, and then by the ending. Other text is a table."""
    if path.is_dir() and (found := folder_format(path)):
        return found
    if path.exists() and not path.is_file():
        raise ValueError("This is a folder among the files, or a pipe. Name the files one by one.")
    with path.open("rb") as stream:
        start, members = stream.read(4096), []
    if start.startswith(b"PK\x03\x04"):
        with parsing("zip archive"), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
    for found in _BINARY:
        has_member = any(re.fullmatch(found.member, name) for name in members)
        if has_member or re.match(found.start, start, re.DOTALL):
            return found
    ending = content_ending(path, members)
    named = [f for f in (*_BINARY, _TABLE, TNS, _MATRIX_MARKET) if ending in f.endings.split()]
    if _UNREAD.fullmatch(ending) or (named and named[0] in _BINARY and is_compressed(path)):
        raise ValueError(
            f"A {ending} file is not read as it is. Unpack it, or open it with the program that "
            "wrote it, and save the data as CSV, Parquet, .npy or NetCDF."
        )
    if named and named[0] in _BINARY:
        return named[0]
    all(byte_blocks(path, is_probe=True))  # Parsing would take far longer to meet the limit.
    if not options.keys() & {*_TABLE.options} - {"absent", "aggregate"}:
        if has_header(path):
            return TNS
        if any(line.text.lower().startswith(BANNER) for line in top_lines(path, 1)):
            return _MATRIX_MARKET
    return named[0] if named else TNS if options.keys() & {"index_base", "shape"} else _TABLE


def folder_format(folder: Path) -> Format | None:
    """The format of a folder that is one tensor. None if each of its files is one."""
    if any((folder / name).exists() for name in ("zarr.json", ".zarray", ".zgroup")):
        return Format("a Zarr store", read_zarr, ("key",))
    # Parts lie in the folder, or in partitions such as year=2024. Hidden files are not parts.
    for entry in sorted(folder.glob("[!._]*")):
        is_partition = entry.is_dir() and ("=" in entry.name or any(entry.rglob("*.parquet")))
        if is_partition or (entry.is_file() and is_parquet(entry)):
            return _PARQUET
    matrices, *labels = tenx_files(folder)
    is_tenx = matrices and any(labels)
    return Format("a 10x Genomics folder", read_tenx_folder, ("key",)) if is_tenx else None
