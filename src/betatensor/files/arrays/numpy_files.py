"""NumPy's .npy and .npz files."""

import math
import zipfile
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy

from ..cells import from_scipy
from ..faults import BEST_COMPRESSION, parsing
from ..results.saved import FORMAT_KEY
from .keys import choose_array

MAP_ABOVE_BYTES = 256 * 2**20


class _Declared(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


def read_npy(path: Path) -> Any:
    """Read the array, or map it if it is large."""
    size = path.stat().st_size
    with parsing(".npy file"), path.open("rb") as stream:
        declared = _declared(stream, size)
    _refuse_pickle(path.name, declared)
    choose_array({path.name: declared}, path.name)
    with parsing(".npy file"):
        return np.load(path, mmap_mode="r" if size > MAP_ABOVE_BYTES else None, allow_pickle=False)


def read_npz(path: Path, key: str | None = None) -> Any:
    """Read a SciPy sparse array, or else one array and only the headers of the others."""
    arrays, most = {}, BEST_COMPRESSION * path.stat().st_size
    with parsing(".npz file"), zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    arrays[member.filename[:-4]] = _declared(stream, min(member.file_size, most))
    if FORMAT_KEY in arrays:
        raise ValueError("This is a saved fit, not data. Open it with bt.load.")
    for name in arrays if key is None else arrays.keys() & {key}:
        _refuse_pickle(name, arrays[name])
    if key is None and {"format", "shape", "data"} < arrays.keys():
        with parsing("SciPy sparse file"):
            matrix = scipy.sparse.load_npz(path)
        return from_scipy(matrix, "SciPy sparse file")
    key = choose_array(arrays, key)
    with parsing(".npz file"), np.load(path, allow_pickle=False) as loaded:
        return loaded[key]


def _declared(stream: IO[bytes], size: int) -> _Declared:
    npy = np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and not 0 <= math.prod(shape) * dtype.itemsize <= size - stream.tell():
        raise ValueError(f"it is cut short, or its header wrongly declares shape {shape}")
    return _Declared(shape, dtype)


def _refuse_pickle(name: str, array: _Declared) -> None:
    if array.dtype.hasobject:
        raise ValueError(
            f"{name!r} is a pickle, which can run code and is never loaded. "
            "Save it as numbers, or set key to another array."
        )
