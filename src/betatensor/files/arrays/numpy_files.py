"""NumPy's .npy and .npz files."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from ...checks import fits_in_memory
from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import DAMAGED, most_bytes, parsing
from ..results.saved import FORMAT_KEY
from .keys import TOO_LARGE, array_entry, check_numeric, choose_key

MAP_ABOVE_BYTES = 256 * 2**20


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    length: int


def read_npy(path: Path) -> NDArray[Any]:
    """Read the array, or map it if it is large."""
    size = path.stat().st_size
    with parsing(".npy file"), path.open("rb") as stream:
        header = _read_header(stream)
    _check_header(header, size)
    with parsing(".npy file"):
        return np.load(path, mmap_mode="r" if size > MAP_ABOVE_BYTES else None, allow_pickle=False)


def read_npz(path: Path, key: str | None = None) -> NDArray[Any] | SparseTensor:
    """Read a SciPy sparse array, or else one array and only the headers of the others."""
    with parsing(".npz file"), zipfile.ZipFile(path) as archive:
        headers = _read_headers(archive)
    with zipfile.ZipFile(path) as archive:
        if key is None and _is_scipy_sparse(headers):
            for name in headers.keys() - {"format"}:
                _check_member(archive.getinfo(f"{name}.npy"), headers[name], path)
            with parsing("SciPy sparse file"):
                matrix = scipy.sparse.load_npz(path)
            return from_scipy(matrix, "SciPy sparse file")
        key = _choose_member(headers, key)
        member = archive.getinfo(f"{key}.npy")
        _check_member(member, headers[key], path)
        with parsing(".npz file"), archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _is_scipy_sparse(headers: dict[str, _Header]) -> bool:
    has_parts = {"format", "shape", "data"} <= headers.keys()
    return has_parts and bool({"indptr", "offsets", "row", "coords"} & headers.keys())


def _check_member(member: zipfile.ZipInfo, header: _Header, path: Path) -> None:
    room = most_bytes(path.stat().st_size, member.compress_type != zipfile.ZIP_STORED)
    _check_header(header, min(member.file_size, room))
    fits_in_memory(header.shape, header.dtype.itemsize, TOO_LARGE)


def _choose_member(headers: dict[str, _Header], key: str | None) -> str:
    if FORMAT_KEY in headers:
        raise ValueError("This is a saved fit, not data. Open it with bt.load.")
    if not headers:
        raise ValueError(f"This archive holds no NumPy arrays. {DAMAGED}")
    pickles = [name for name, header in headers.items() if header.dtype.hasobject]
    if pickles and key is None:
        raise ValueError(
            f"{pickles[0]!r} is a pickle, which can run code and is never loaded. "
            f"Set key to an array of numbers. Keys: {list(headers)}."
        )
    return choose_key({name: array_entry(h.shape, h.dtype) for name, h in headers.items()}, key)


def _read_headers(archive: zipfile.ZipFile) -> dict[str, _Header]:
    headers = {}
    for name in archive.namelist():
        if name.endswith(".npy"):
            with archive.open(name) as stream:
                headers[name.removesuffix(".npy")] = _read_header(stream)
    return headers


def _read_header(stream: IO[bytes]) -> _Header:
    if np.lib.format.read_magic(stream) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    return _Header(shape, dtype, stream.tell())


def _check_header(header: _Header, size: int) -> None:
    check_numeric(header.dtype)
    needed = math.prod(header.shape) * header.dtype.itemsize
    if min(header.shape, default=0) < 0 or needed > size - header.length:
        raise ValueError(
            f"The header declares shape {header.shape}, or {needed:,} bytes, but only "
            f"{size - header.length:,} follow: the file is cut short or damaged. {DAMAGED}"
        )
