"""From the flags to the data and the options that the library takes."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from ..files.read import read, read_beside
from ..fit import load
from ..inputs.containers import is_sharded, is_xarray
from ..options import OPTIONS
from ..settings import Settings
from ..sparse_tensor import SparseTensor
from .known import with_known
from .report import note

_READING = (
    "key", "index_base", "shape", "order", "modes", "value", "encoding", "decimal", "absent",
    "aggregate", "header", "index", "dayfirst", "merge_labels", "drop_unlabelled",
)  # fmt: skip
_PER_CELL = ("mask", "cell_weights")


def options_of(arguments: Namespace) -> dict[str, Any]:
    """The options of the fit, but for those that `per_cell_options` reads."""
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    if "init" in options and (options["init"] != "nndsvd" or Path("nndsvd").is_file()):
        options["init"] = load(options["init"])
    if "known" in arguments:
        options = with_known(options, arguments)
    Settings.of(options)  # a slip in a flag should not wait for a large file to be read
    for name in options.keys() & _PER_CELL:
        Path(options.pop(name)).expanduser().stat()
    return options


def per_cell_options(arguments: Namespace, x: Any) -> dict[str, Any]:
    """The mask and the weights, whose files may leave their shape to the data."""
    paths = {name: getattr(arguments, name) for name in _PER_CELL if name in arguments}
    return {name: read_beside(path, x.shape, arguments.index_base) for name, path in paths.items()}


@contextmanager
def data_of(arguments: Namespace) -> Iterator[Any]:
    """The data, while any connection to a scheduler is open."""
    path = arguments.files if len(arguments.files) > 1 else arguments.files[0]
    x = read(path, **{name: getattr(arguments, name) for name in _READING})
    if getattr(arguments, "clip_negative", False):
        x = _clipped(x)
    if arguments.scheduler is None:
        yield x
        return
    if not is_sharded(x.data if is_xarray(x) else x):
        raise ValueError(
            f"--scheduler needs Zarr data, which {path} is not. Leave the flag out, or save the "
            "data as Zarr."
        )
    with require("distributed", "dask").Client(arguments.scheduler):
        yield x


def _clipped(x: Any) -> Any:
    if is_xarray(x):
        return x.copy(deep=False, data=_clipped(x.data))
    values = x.values if isinstance(x, SparseTensor) else x
    if values.dtype.kind not in "if":
        return x
    if not is_sharded(x):
        if not (count := np.count_nonzero(values < 0)):
            return x
        note(f"set {count} negative cells to 0")
    values = np.maximum(values, 0)
    if isinstance(x, SparseTensor):
        clipped = SparseTensor(x.coords, values, x.shape, labels=x.labels, absent=x.absent)
        clipped._origin = x._origin
        return clipped
    return values
