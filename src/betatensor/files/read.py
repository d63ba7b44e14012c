"""One way in for every file format."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from ..checks import mode_lengths, one_of, whole_number
from .delimited import read_delimited
from .faults import naming, refuse_options
from .matlab import read_mat
from .numpy_files import read_npy, read_npz
from .table import read_parquet
from .tns import read_tns
from .zarr_folder import read_zarr


class _Format(NamedTuple):
    name: str
    reader: Callable[..., Any]
    options: tuple[str, ...]
    suffixes: tuple[str, ...] = ()
    signatures: tuple[bytes, ...] = ()


_ZARR = _Format("a Zarr store", read_zarr, ("key",))
_TNS = _Format("a .tns file", read_tns, ("index_base", "shape", "order"), (".tns",))
_TABLE = _Format(
    "a CSV or TSV table",
    read_delimited,
    ("modes", "value", "encoding", "decimal"),
    (".csv", ".tsv", ".tab"),
)
_FORMATS = (
    _Format("an .npy file", read_npy, (), (".npy",), (b"\x93NUMPY",)),
    _Format("an .npz file", read_npz, ("key",), (".npz",), (b"PK\x03\x04",)),
    _Format("a MATLAB file", read_mat, ("key",), (".mat",), (b"MATLAB 5.0", b"MATLAB 7.3")),
    _Format("a Parquet table", read_parquet, ("modes", "value"), (".parquet",), (b"PAR1\x15",)),
    _TNS,
    _TABLE,
)
_REFUSED = {
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "This is a pickle, which can run code and is never loaded. Save the array with numpy.save."
    ),
    (b"\x89HDF",): "This is HDF5, but not from MATLAB. Open it with h5py or xarray.",
    (b"\xd0\xcf\x11\xe0",): "This is an Office document. Save the sheet as CSV.",
}


def read(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    order: Literal["rows", "columns"] | None = None,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Any:
    """Read a tensor from a file.

    Parameters
    ----------
    path
        An `.npy`, `.npz`, `.mat`, `.tns`, CSV, TSV or Parquet file, or a Zarr folder.
        Text files may be compressed with gzip.
    key
        The array to read from an `.npz` or `.mat` file or a Zarr group. By default, the only
        numeric one of order 2 or more.
    index_base
        The first index in a sparse `.tns` file, 0 or 1. By default 1, unless the header says 0.
    shape
        The shape of a sparse `.tns` file without a header. By default, its largest indices.
    order
        How a Toolbox `matrix` lists its values: by `"columns"` (MATLAB) or `"rows"` (pyttb).
    modes
        The columns of a table that index the tensor.
    value
        The column of a table to add up in each cell. Without it, rows are counted.
    encoding
        The code page of a CSV or TSV file that is not in Unicode, such as `"cp1252"`.
    decimal
        The decimal mark of a CSV or TSV file, where its values do not show it.

    Returns
    -------
    numpy.ndarray, SparseTensor or dask.array.Array
        A `SparseTensor` for sparse data and, with labels, for tables. A read-only `numpy.memmap`
        for an `.npy` file over 256 MiB, and a lazy Dask array for Zarr. Otherwise an array.

    Raises
    ------
    FileNotFoundError
        If `path` does not exist.
    ValueError
        If the file is damaged or ambiguous, or an option does not apply to its format.
    ImportError
        If the format needs an extra that is not installed.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a path, not {type(path).__name__}.")
    options: dict[str, Any] = {
        "key": _checked_text("key", key),
        "index_base": _checked_base(index_base),
        "shape": None if shape is None else mode_lengths(shape),
        "order": None if order is None else one_of("order", order, ("rows", "columns")),
        "modes": modes,
        "value": value,
        "encoding": _checked_text("encoding", encoding),
        "decimal": None if decimal is None else one_of("decimal", decimal, (".", ",")),
    }
    file = Path(path).expanduser()
    with naming(file):
        found = _find_format(file, is_table=modes is not None)
        settings = {name: options.pop(name) for name in found.options}
        refuse_options(found.name, **options)
        return found.reader(file, **settings)


def _find_format(path: Path, is_table: bool) -> _Format:
    """Go by the first bytes, then by the name, and last by the options."""
    if path.is_dir():
        return _ZARR
    if path.exists() and not path.is_file():
        raise ValueError("This is a pipe or a device. Save the data to a file first.")
    with path.open("rb") as stream:
        start = stream.read(16)
    for signatures, complaint in _REFUSED.items():
        if start.startswith(signatures):
            raise ValueError(complaint)
    name = path.name.lower().removesuffix(".gz")
    matches = [found for found in _FORMATS if start.startswith(found.signatures)]
    matches += [found for found in _FORMATS if name.endswith(found.suffixes)]
    found = matches[0] if matches else _TABLE if is_table else _TNS
    if found.signatures and start.startswith(b"\x1f\x8b"):
        raise ValueError("Only text files are read through gzip. Unpack this one first.")
    return found


def _checked_text(name: str, text: Any) -> str | None:
    if text is not None and not isinstance(text, str):
        raise TypeError(f"{name} must be a string, not {text!r}.")
    return text


def _checked_base(index_base: Any) -> int | None:
    if index_base is None:
        return None
    if whole_number("index_base", index_base, least=0) > 1:
        raise ValueError(f"index_base must be 0 or 1, not {index_base}.")
    return int(index_base)
