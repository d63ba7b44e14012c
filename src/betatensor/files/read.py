"""One way in for every file format."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

from ..sparse_tensor import Absent, SparseTensor
from .faults import naming, refuse_options
from .formats import TNS, find_format, folder_format
from .options import Aggregate, checked_options
from .stack import files_in, stacked
from .tns import read_header


def read(
    path: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    key: str | None = None,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    order: Literal["rows", "columns"] | None = None,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    absent: Absent | None = None,
    aggregate: Aggregate | None = None,
    header: bool | None = None,
    index: str | int | Sequence[str | int] | Literal[False] | None = None,
    dayfirst: bool | None = None,
    merge_labels: bool | None = None,
    drop_unlabelled: bool | None = None,
) -> Any:
    """Read a tensor from a file, or from several.

    Parameters
    ----------
    path
        A file or folder in one of the manual's formats: a table, a workbook, an array or a sparse
        tensor. The files in a list, or in any other folder, are stacked along a first mode, `file`.
    key
        The array to read from a file of several: a name, a MATLAB field such as `"EEM.X"`, or a
        path such as `"run/x"`. By default, the only numeric one with 2 or more dimensions.
        For a workbook, the sheet. For AnnData, a layer. For 10x Genomics, a type of feature.
    index_base
        The first index in a sparse `.tns` file, 0 or 1. By default 1, unless the header says 0.
    shape
        The shape of a sparse `.tns` file without a header. By default, its largest indices.
    order
        The order of the values in a Tensor Toolbox `matrix` file: by `"columns"` (MATLAB) or
        by `"rows"` (pyttb).
    modes, value
        The columns of a long table, as for `from_table`. Without them, a table is a matrix.
    encoding
        The text encoding of a CSV or TSV file that is not in UTF-8, such as `"cp1252"`.
    absent, aggregate
        As for `from_table`, and also for sparse files. A wide table's empty cells are missing.
    header
        Whether the first row of a wide table names its columns, where the table does not show it.
    index
        The column or columns that label the rows of a wide table, by name or by position from 0,
        or `False` for none. Several are joined into one label.
    decimal, dayfirst, merge_labels, drop_unlabelled
        As for `from_table`.

    Returns
    -------
    numpy.ndarray, SparseTensor, dask.array.Array or xarray.DataArray
        A `SparseTensor` for sparse data and, with labels, for tables and stacked files. A
        read-only `numpy.memmap` for an `.npy` file over 256 MiB, and a lazy Dask array for Zarr.
        A `DataArray` for dense AnnData, and where NetCDF, HDF5 or Zarr names the modes.
        Otherwise an array.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous or too large, or an option does not apply to it.
    """
    options = checked_options({name: given for name, given in locals().items() if name != "path"})
    if isinstance(path, Iterable) and not isinstance(path, str | os.PathLike):
        files = [Path(file).expanduser() for file in path]
    elif (file := Path(path).expanduser()).is_dir() and not folder_format(file):
        files = files_in(file)
    else:
        return _read_one(file, options)
    if not files:
        raise ValueError("path is an empty list. Name the files to read.")
    return stacked(files, (_read_one(file, options) for file in files), options)


def _read_one(file: Path, options: dict[str, Any]) -> Any:
    with naming(file):
        found, others = find_format(file, options), dict(options)
        settings = {name: others.pop(name) for name in found.options if name in options}
        absent = others.pop("absent", None)  # Only the result shows whether it applies.
        refuse_options(found.name, **others)
        x = found.reader(file, **settings)
        if isinstance(x, SparseTensor):
            x.absent = absent or x.absent
        else:
            refuse_options("a dense array, which has every cell", absent=absent)
        return x


def read_beside(path: str, shape: tuple[int, ...], index_base: int | None) -> Any:
    """Read a mask or weights. What a .tns file does not declare, it shares with the data."""
    file, shared = Path(path).expanduser(), dict[str, Any]()
    with naming(file):
        if not file.is_dir() and find_format(file, {}) is TNS:
            header = read_header(file)
            if header.shape is None:
                shared["shape"] = shape[-header.order :]  # Fewer modes broadcast, as in NumPy.
            if header.kind == "sptensor" and header.index_base is None:
                shared["index_base"] = index_base
    return read(file, **shared)
