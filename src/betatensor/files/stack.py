"""Several files as one tensor, with a new first mode."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..extras import require
from ..inputs.containers import unpack
from ..inputs.lining_up import Arrangement, match_modes, rows_by_label
from ..labels import Axes, Axis, labels_of, text_labels
from ..sparse_tensor import Origin, SparseTensor
from .faults import naming
from .tables.frames import from_table
from .text import is_note, unpacked_name

Slice = tuple[SparseTensor, Axes]


def files_in(folder: Path) -> list[Path]:
    """The data in a folder, with sample_2 before sample_10."""

    def natural(path: Path) -> tuple[list[Any], str]:
        parts = re.split(r"(\d+)", _stem(path).casefold())
        return [int(part) if k % 2 else part for k, part in enumerate(parts)], path.name

    files = sorted((path for path in folder.iterdir() if not is_note(path.name)), key=natural)
    if not files:
        raise ValueError(f"{folder}: This folder holds no data. Name a file, or a folder of them.")
    return files


def stacked(paths: list[Path], contents: Iterable[Any], options: dict[str, Any]) -> SparseTensor:
    names, slices = _slice_names(paths), [_listed(*unpack("x", x)) for x in contents]
    origins = [tensor._origin for tensor, _ in slices]
    are_columns = all(tensor._origin.row_labels and tensor.shape[1] == 1 for tensor, _ in slices)
    if are_columns:  # Each file is one sample, and its column may be named after it.
        slices = [(_as_vector(tensor), axes[:1]) for tensor, axes in slices]
    # A list that leaves out its zeros may lack labels that other files have.
    may_differ = are_columns and ("absent" in options or all(t.values.all() for t, _ in slices))
    is_complete = all(origin.is_complete for origin in origins)
    try:
        stack = _aligned(paths, names, slices)
    except ValueError:
        if not (may_differ or "modes" in options):
            raise
        stack, is_complete = _united(names, slices, options), False
    combined = sum(origin.rows_combined for origin in origins)
    stack._origin = origins[0]._replace(rows_combined=combined, is_complete=is_complete)
    return stack


def _stem(path: Path) -> str:
    is_plain_folder = path.is_dir() and path.suffix not in (".zarr", ".parquet")
    return path.absolute().name if is_plain_folder else unpacked_name(path).stem


def _slice_names(paths: list[Path]) -> list[str]:
    """The stems or, where a program gives every sample's file one name, their paths."""
    for names in (list(map(_stem, paths)), [path.as_posix() for path in paths]):
        if len(set(names)) == len(names):
            return names
    raise ValueError(f"{max(paths, key=paths.count)} is listed twice. Name each file once.")


def _listed(array: Any, axes: Axes | None) -> Slice:
    if not isinstance(array, SparseTensor):
        dense = np.asarray(array)
        array = SparseTensor(np.argwhere(dense), dense[dense != 0], dense.shape)
        array._origin = Origin(is_complete=True)
    return array, axes or tuple(map(Axis, array.shape))


def _as_vector(column: SparseTensor) -> SparseTensor:
    rows = np.arange(column.shape[0])[:, None]
    return SparseTensor(rows, column.to_dense()[:, 0], column.shape[:1], absent=column.absent)


def _aligned(paths: list[Path], names: list[str], slices: list[Slice]) -> SparseTensor:
    """The slices, in the order of the labels of the first that has any."""
    model = int(np.argmax([any(a.labels is not None for a in axes) for _, axes in slices]))
    wanted, tensors = slices[model][1], []
    for path, (tensor, axes) in zip(paths, slices, strict=True):
        with naming(path):
            tensors.append(_lined_up(tensor, axes, wanted, paths[model]))
    numbers = np.repeat(np.arange(len(tensors)), [tensor.nnz for tensor in tensors])
    return SparseTensor(
        np.column_stack([numbers, np.concatenate([tensor.coords for tensor in tensors])]),
        np.concatenate([tensor.values for tensor in tensors]),
        (len(tensors), *tensors[0].shape),
        labels=labels_of((Axis(len(names), "file", text_labels(names)), *wanted)),
        absent=tensors[0].absent,
    )


def _lined_up(tensor: SparseTensor, found: Axes, wanted: Axes, model: Path) -> SparseTensor:
    shape, modes, matches = tuple(axis.length for axis in wanted), [], []
    if len(found) == len(wanted):
        modes = match_modes(found, wanted)
        matches = [rows_by_label(axis, wanted[m]) for axis, m in zip(found, modes, strict=True)]
    differences = [difference for _, difference in matches if difference]
    if tensor.shape != tuple(shape[mode] for mode in modes):
        differences.append(f"it has shape {tensor.shape}, not {shape}")
    if differences:
        raise ValueError(
            f"This does not line up with {model.name}: {differences[0]}. Give every file the same "
            "labels or shape, or leave this one out. For files of one column, you may set absent."
        )
    return Arrangement(modes, [rows for rows, _ in matches], len(shape)).apply(tensor)


def _united(names: list[str], slices: list[Slice], options: dict[str, Any]) -> SparseTensor:
    """The slices as one long table, which has the labels of them all."""
    pd, frames = require("pandas", "tables"), []
    for name, (tensor, axes) in zip(names, slices, strict=True):
        labels = (labels_of(axes) or {}).values()
        columns = [entries[rows] for entries, rows in zip(labels, tensor.coords.T, strict=True)]
        frames.append(pd.DataFrame(dict(enumerate([name, *columns, tensor.values]))))
    frame = pd.concat(frames).astype({0: pd.CategoricalDtype(names, ordered=True)})
    modes = list(labels_of((Axis(len(names), "file"), *slices[0][1])) or ())
    shared = {name: options.get(name) for name in ("absent", "decimal", "dayfirst", "merge_labels")}
    if "modes" not in options:
        shared["merge_labels"] = False  # As in any wide table, rows that are spelt apart stay so.
    return from_table(frame.set_axis([*modes, 0], axis=1), modes, 0, **shared)
