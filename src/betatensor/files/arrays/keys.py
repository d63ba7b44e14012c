"""Choosing one array in a file that holds several."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...checks import suggestion
from ...messages import listed

TOO_LARGE = "If the file is not damaged, convert it to .npy or Zarr, which are read in pieces."
_COORDINATE_NAMES = {"coords", "indices", "subs"}


class Entry(NamedTuple):
    """What is known of a stored array before it is read."""

    description: str
    is_tensor: bool


def array_entry(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Entry:
    """The entry of a NumPy-like array."""
    return Entry(f"{dtype} {shape}", dtype.kind in "biufc" and len(shape) >= 2)


def check_numeric(dtype: np.dtype[Any]) -> None:
    """Refuse an array of anything but numbers."""
    if dtype.hasobject:
        raise ValueError(
            "The array holds Python objects as a pickle, which can run code and is never loaded. "
            "Save it as an array of numbers."
        )
    if dtype.kind not in "biufc":
        raise ValueError(f"The array has type {dtype}. Save it as an array of numbers.")


def choose_key(entries: Mapping[str, Entry], key: str | None) -> str:
    """Return `key` if it is there, or without one the name of the only tensor."""
    contents = listed(f"{name!r}: {entry.description}" for name, entry in entries.items())
    if key is not None:
        if key in entries:
            return key
        raise ValueError(
            f"Nothing is named {key!r}. Set key to one of {contents}.{suggestion(key, entries)}"
        )
    tensors = [name for name, entry in entries.items() if entry.is_tensor]
    if len(tensors) != 1:
        raise ValueError(
            f"There are {len(tensors) or 'no'} numeric arrays with 2 or more dimensions. "
            f"Set key to the one to read. Contents: {contents}."
        )
    if tensors[0] in _COORDINATE_NAMES and len(entries) > 1:
        raise ValueError(
            f"{tensors[0]!r} looks like the coordinates of a sparse tensor. Pass the parts to "
            f"bt.SparseTensor, or set key to read one as it is. Contents: {contents}."
        )
    return tensors[0]
