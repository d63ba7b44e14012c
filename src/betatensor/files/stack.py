"""Several files as one tensor, with a new first mode."""

import re
import warnings
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.containers import unpack
from ..inputs.lining_up import Arrangement, match_modes, rows_by_label
from ..labels import Axes, Axis, labels_of, text_labels
from ..messages import listed, warn
from ..sparse_tensor import Origin, SparseTensor
from .cells import with_origin
from .compression import is_note, unpacked_name
from .faults import naming


def files_in(folder: Path) -> list[Path]:
    """The data in a folder, with sample_2 before sample_10."""

    def natural(path: Path) -> tuple[list[Any], str]:
        parts = re.split(r"(\d+)", _stem(path).casefold())
        return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name

    files = sorted((path for path in folder.iterdir() if not is_note(path.name)), key=natural)
    if not files:
        raise ValueError(f"{folder}: This folder holds no data. Name a file, or a folder of them.")
    return files


def read_stack(paths: list[Path], read_one: Callable[[Path], Any]) -> SparseTensor:
    """Read each file, and line its labels up with those of the first that has any."""
    names = _slice_names(paths)
    slices: list[SparseTensor] = []
    model, wanted = paths[0], tuple[Axis, ...]()
    doubts = defaultdict(list)
    for path in paths:
        with warnings.catch_warnings(record=True, action="always") as caught:
            array, axes = unpack("x", read_one(path))
        for warning in caught:
            doubts[str(warning.message)].append(path.name)
        with naming(path):
            tensor = _listed(array)
            axes = axes or tuple(map(Axis, tensor.shape))
            if slices:
                tensor, axes = _lined_up(tensor, axes, wanted, model)
        if not slices or (_has_labels(axes) and not _has_labels(wanted)):
            model, wanted = path, axes
        slices.append(tensor)
    for message, files in doubts.items():
        warn(f"{listed(files, most=3)}: {message}")

    numbers = np.repeat(np.arange(len(slices)), [tensor.nnz for tensor in slices])
    stack = SparseTensor(
        np.column_stack([numbers, np.concatenate([tensor.coords for tensor in slices])]),
        np.concatenate([tensor.values for tensor in slices]),
        (len(slices), *slices[0].shape),
        labels=labels_of((Axis(len(names), "file", text_labels(names)), *wanted)),
        absent=slices[0].absent,
    )
    origins = [tensor._origin for tensor in slices]
    stack._origin = origins[0]
    return with_origin(
        stack,
        rows_combined=sum(origin.rows_combined for origin in origins),
        is_complete=all(origin.is_complete for origin in origins),
    )


def _stem(path: Path) -> str:
    is_plain_folder = path.is_dir() and path.suffix not in (".zarr", ".parquet")
    return path.absolute().name if is_plain_folder else Path(unpacked_name(path.name)).stem


def _slice_names(paths: list[Path]) -> list[str]:
    """The stems or, where a program gives every sample's file one name, their paths."""
    for names in (list(map(_stem, paths)), [path.as_posix() for path in paths]):
        if len(set(names)) == len(names):
            return names
    raise ValueError(f"{max(paths, key=paths.count)} is listed twice. Name each file once.")


def _has_labels(axes: Axes) -> bool:
    return any(axis.labels is not None for axis in axes)


def _listed(array: Any) -> SparseTensor:
    if isinstance(array, SparseTensor):
        return array
    dense = np.asarray(array)
    tensor = SparseTensor(np.argwhere(dense), dense[dense != 0], dense.shape)
    tensor._origin = Origin(is_complete=True)
    return tensor


def _lined_up(
    tensor: SparseTensor, found: Axes, wanted: Axes, model: Path
) -> tuple[SparseTensor, Axes]:
    shape, modes, matches = tuple(axis.length for axis in wanted), [], []
    if len(found) == len(wanted):
        modes = match_modes(found, wanted)
        matches = [rows_by_label(axis, wanted[m]) for axis, m in zip(found, modes, strict=True)]
    differences = [difference for _, difference in matches if difference]
    if tensor.shape != tuple(shape[mode] for mode in modes):
        differences.append(f"it has shape {tensor.shape}, not {shape}")
    if differences:
        raise ValueError(
            f"This does not line up with {model.name}: {differences[0]}. "
            "Give every file the same labels or shape, or leave this one out."
        )
    moved = Arrangement(modes, [rows for rows, _ in matches], len(shape)).apply(tensor)
    moved._origin = tensor._origin
    return moved, tuple(found[k] for k in np.argsort(modes))
