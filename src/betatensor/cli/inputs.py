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
from ..solver.updates.strengths import PENALTIES
from ..sparse_tensor import SparseTensor
from .known import with_known
from .reading_flags import reading_options
from .report import note
from .values import by_mode

_PER_CELL = ("mask", "cell_weights")


def options_of(arguments: Namespace) -> dict[str, Any]:
    """The options of the fit. The mask and the weights are still paths."""
    options = {name: value for name, value in vars(arguments).items() if name in OPTIONS}
    for name in options.keys() & PENALTIES:
        options[name] = _strengths(f"--{name}", options[name])
    if "init" in options and (options["init"] != "nndsvd" or Path("nndsvd").is_file()):
        options["init"] = load(options["init"])
    if "known" in arguments:
        options = with_known(options, arguments)
    Settings.of(options)  # a slip in a flag should not wait for a large file to be read
    for name in options.keys() & _PER_CELL:
        Path(options[name]).expanduser().stat()
    return options


def _strengths(flag: str, pairs: list[tuple[Any, float]]) -> Any:
    if len(pairs) > 1 and None in dict(pairs):
        raise ValueError(f"In {flag}, a number is for all blocks. Write one number, or only pairs.")
    strengths = by_mode(flag, pairs)
    return strengths.get(None, strengths)


@contextmanager
def inputs_of(arguments: Namespace) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The data and the options of the fit, while any connection to a scheduler is open."""
    options = options_of(arguments)
    path = arguments.files if len(arguments.files) > 1 else arguments.files[0]
    x = read(path, **reading_options(arguments))
    for name in options.keys() & _PER_CELL:  # their files may leave the shape to the data
        options[name] = read_beside(options[name], x.shape, arguments.index_base)
    if getattr(arguments, "clip_negative", False):
        x = _clipped(x)
    if arguments.scheduler is None:
        yield x, options
        return
    if not is_sharded(x.data if is_xarray(x) else x):
        raise ValueError(
            f"--scheduler needs Zarr data, which {path} is not. Leave the flag out, or save the "
            "data as Zarr."
        )
    with require("distributed", "dask").Client(arguments.scheduler):
        yield x, options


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
