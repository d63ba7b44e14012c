"""The CF conventions, by which NetCDF, HDF5 and Zarr mark labels, gaps and packed values."""

import posixpath
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...extras import require
from ..faults import parsing

_LIMITS = {"valid_range", "valid_min", "valid_max"}
_ENCODINGS = {"_FillValue", "missing_value", "scale_factor", "add_offset", *_LIMITS}


def auxiliaries(arrays: Mapping[str, Any]) -> set[str]:
    """The paths of the arrays that only locate another's cells."""
    paths = set()
    for path, array in arrays.items():
        for reference in ("bounds", "climatology", "coordinates"):
            names = np.asarray(array.attrs.get(reference, "")).astype(str)
            paths |= {posixpath.join(posixpath.dirname(path), n) for n in str(names).split()}
    return paths


def decoded(dataset: Any, name: str) -> Any:
    """One variable of an undecoded xarray Dataset, with NaN in its gaps and with its labels."""
    xarray = require("xarray", "xarray")
    # A variable that is not wanted should not be able to fail the decoding.
    wanted = {name, *dataset[name].dims}
    dataset = dataset.drop_vars([other for other in dataset.variables if other not in wanted])
    options = {"decode_timedelta": False, "decode_coords": False}
    with parsing("array"):
        plain = xarray.decode_cf(dataset, decode_times=False, **options)[name]
        if _LIMITS & plain.attrs.keys():
            plain = plain.where(_are_valid(dataset[name], plain))
    try:
        dated = xarray.decode_cf(dataset, **options)[name]
    except (ImportError, OverflowError, ValueError):  # such as "months since 1960"
        dated = plain
    return plain.assign_coords({mode: _as_text(labels) for mode, labels in dated.coords.items()})


def _are_valid(stored: Any, plain: Any) -> Any:
    """xarray leaves the valid range unapplied."""
    ends = [stored.attrs.get("valid_min", -np.inf), stored.attrs.get("valid_max", np.inf)]
    low, high = map(np.ravel, stored.attrs.get("valid_range", ends))
    is_float = all(np.asarray(stored.attrs[n]).dtype.kind == "f" for n in _LIMITS & {*stored.attrs})
    if stored.dtype.kind == "f":
        low, high = low.astype(stored.dtype), high.astype(stored.dtype)
    elif is_float:  # Such limits on integers apply after unpacking.
        stored = plain
    elif stored.attrs.get("_Unsigned") == "true":
        unsigned = f"u{stored.dtype.itemsize}"
        stored = stored.astype(unsigned)
        low, high = (e.astype(unsigned) if e.dtype.kind == "i" else e for e in (low, high))
    return (stored >= low[0]) & (stored <= high[0])


def _as_text(labels: Any) -> Any:
    """Labels that were stored as characters come as bytes."""
    if labels.dtype.kind not in "SO" or not all(isinstance(e, bytes) for e in labels.values.flat):
        return labels
    texts = np.strings.decode(labels.values.astype(bytes), "utf-8", "backslashreplace")
    return labels.dims, np.strings.rstrip(texts), labels.attrs  # Fortran pads with spaces.


def unpacked(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Decode an array whose modes have no names. Most need no xarray."""
    encoding = {name: np.ravel(attributes[name]) for name in _ENCODINGS & attributes.keys()}
    if not encoding:
        return values
    encoding = {name: a[0] if a.size == 1 else a for name, a in encoding.items()}
    modes = [f"mode_{mode}" for mode in range(values.ndim)]
    return decoded(require("xarray", "xarray").Dataset({"x": (modes, values, encoding)}), "x").data
