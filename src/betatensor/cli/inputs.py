"""From the flags to the data and the options that the library takes."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from ..files.read import read
from ..fit import load
from ..intake.source import is_sharded
from ..options import OPTIONS, settings_from
from ..sparse_tensor import SparseTensor
from .report import note

_READING = ("key", "index_base", "shape", "order", "modes", "value", "encoding", "decimal")


def options_of(arguments: Namespace) -> dict[str, Any]:
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    settings_from(options)  # a slip in a flag should not wait for a large file to be read
    if "init" in options:
        options["init"] = load(options["init"])
    for name in options.keys() & {"mask", "cell_weights"}:
        # A .tns file without a header has the data's base and shape.
        both_tns = all(".tns" in Path(path).suffixes for path in (arguments.file, options[name]))
        shared = {"index_base": arguments.index_base, "shape": arguments.shape} if both_tns else {}
        options[name] = read(options[name], **shared)
    return options


@contextmanager
def data_of(arguments: Namespace) -> Iterator[Any]:
    """The data, while any connection to a scheduler is open."""
    x = read(arguments.file, **{name: getattr(arguments, name) for name in _READING})
    if getattr(arguments, "clip_negative", False):
        x = _clipped(x)
    if arguments.scheduler is None:
        yield x
        return
    if not is_sharded(x):
        raise ValueError(f"--scheduler needs Zarr data, which {arguments.file} is not.")
    with require("distributed", "dask").Client(arguments.scheduler):
        yield x


def _clipped(x: Any) -> Any:
    values = x.values if isinstance(x, SparseTensor) else x
    if values.dtype.kind not in "if":
        return x
    if not is_sharded(x):
        if not (count := np.count_nonzero(values < 0)):
            return x
        note(f"set {count} negative cells to 0")
    values = np.maximum(values, 0)
    if isinstance(x, SparseTensor):
        return SparseTensor(x.coords, values, x.shape, labels=x.labels)
    return values
