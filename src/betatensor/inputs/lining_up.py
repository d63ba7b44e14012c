"""Where two labelled things meet: which mode is which, and which index is which.

1. `match_modes` pairs the modes: by name, then by their labels, then by position.
2. `match_rows` pairs the indices of each pair of modes, by label.
3. `Arrangement.apply` moves an array accordingly.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ..labels import Axes, Axis
from ..messages import listed
from ..sparse_tensor import SparseTensor

# For each wanted label, the index at which it is found, or -1. None if nothing has to move.
Rows = NDArray[np.intp] | None

# What may differ between the labels found and those wanted, apart from their order.
Leeway = frozenset[Literal["extra", "lacking"]]
SAME_LABELS: Leeway = frozenset()


@dataclass(frozen=True)
class Arrangement:
    """How to bring an array into the order of another."""

    modes: Sequence[int]  # where each of its axes goes
    rows: Sequence[Rows]  # for each of its axes
    order: int  # how many modes it has afterwards; the new ones have length 1

    @property
    def changes_nothing(self) -> bool:
        in_place = list(self.modes) == list(range(self.order))
        return in_place and all(rows is None for rows in self.rows)

    def apply(self, array: Any) -> Any:
        """A NumPy array, a Dask array or a SparseTensor, rearranged."""
        if self.changes_nothing:
            return array
        if isinstance(array, SparseTensor):
            return self._apply_to_entries(array)
        for axis, rows in enumerate(self.rows):
            if array.shape[axis] > 1:  # otherwise it broadcasts
                array = take_rows(array, rows, axis)
        array = array.transpose(np.argsort(self.modes).tolist())
        return array[tuple(slice(None) if m in self.modes else None for m in range(self.order))]

    def _apply_to_entries(self, tensor: SparseTensor) -> SparseTensor:
        coords, shape = np.zeros((tensor.nnz, self.order), np.int64), [1] * self.order
        for axis, (mode, rows) in enumerate(zip(self.modes, self.rows, strict=True)):
            indices, length = tensor.coords[:, axis], tensor.shape[axis]
            if rows is not None:
                destinations = np.full(length, -1)
                destinations[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
                indices, length = destinations[indices], len(rows)
            coords[:, mode], shape[mode] = indices, length
        kept = (coords >= 0).all(axis=1)
        return SparseTensor(coords[kept], tensor.values[kept], shape, absent=tensor.absent)


def take_rows(array: Any, rows: Rows, axis: int) -> Any:
    return array if rows is None else array[(slice(None),) * axis + (rows,)]


def line_up(
    name: str, found: Axes, target: str, wanted: Axes, leeway: Leeway = SAME_LABELS
) -> Arrangement:
    """How to arrange the argument `name` like `target`, which has at least as many modes."""
    modes = match_modes(found, wanted)
    pairs = zip(found, modes, strict=True)
    rows = [match_rows(name, target, axis, wanted[mode], leeway) for axis, mode in pairs]
    return Arrangement(modes, rows, len(wanted))


def match_modes(found: Axes, wanted: Axes) -> list[int]:
    """For each axis found, the wanted mode that it stands for."""
    skipped = len(wanted) - len(found)  # as in broadcasting, positions count from the end
    modes: dict[int, int] = {}

    def free_modes() -> list[int]:
        return [mode for mode in range(len(wanted)) if mode not in modes.values()]

    def unplaced() -> list[int]:
        return [k for k in range(len(found)) if k not in modes]

    names, wanted_names = [axis.name for axis in found], [axis.name for axis in wanted]
    for k, name in enumerate(names):
        if name is not None and names.count(name) == wanted_names.count(name) == 1:
            modes[k] = wanted_names.index(name)
    for k in unplaced():
        if k + skipped in free_modes() and _have_same_labels(found[k], wanted[k + skipped]):
            modes[k] = k + skipped
    for k in unplaced():
        fits_in_place = wanted[k + skipped].length in (None, found[k].length)
        if fits_in_place and found[k].is_numbered:
            continue  # such labels fit any mode of their length by chance
        alike = [mode for mode in free_modes() if _have_same_labels(found[k], wanted[mode])]
        if alike:
            modes[k] = alike[-1]
    modes.update(zip(reversed(unplaced()), reversed(free_modes()), strict=False))
    return [modes[k] for k in range(len(found))]


def match_rows(
    name: str, target: str, found: Axis, wanted: Axis, leeway: Leeway = SAME_LABELS
) -> Rows:
    """The one rule for two labelled things: they are matched by label, or refused."""
    rows, difference = rows_by_label(found, wanted, leeway)
    if difference and (_goes_by_position(found, wanted) or _goes_by_position(wanted, found)):
        return None
    if difference:
        raise ValueError(
            f"{name} has different labels from {target}: {difference}. Give it the same labels, "
            "in any order: use reindex, or for a table make the column an ordered categorical. "
            "To match by position, pass a plain array, such as a frame's to_numpy()."
        )
    return rows


def _goes_by_position(axis: Axis, other: Axis) -> bool:
    """A frame without labels has 0, 1, 2..., and a single column of weights broadcasts."""
    if axis.labels is None or other.labels is None:
        return False
    is_lone = axis.length == 1 != other.length
    if not (is_lone or (axis.is_numbered and axis.length == other.length)):
        return False
    shares_a_label = np.isin(*_comparable(axis.labels, other.labels)).any()
    return (is_lone and axis.is_numbered) or not shares_a_label


def rows_by_label(found: Axis, wanted: Axis, leeway: Leeway = SAME_LABELS) -> tuple[Rows, str]:
    """The rows and an empty text; or None, and what keeps the labels from being matched."""
    if found.labels is None or wanted.labels is None:
        return None, ""
    ours, theirs = _comparable(found.labels, wanted.labels)
    if np.array_equal(ours, theirs):
        return None, ""
    distinct, codes = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
    found_codes, wanted_codes = codes[: len(ours)], codes[len(ours) :]
    if np.array_equal(found_codes, wanted_codes):  # NaN is a label like any other
        return None, ""

    found_counts = np.bincount(found_codes, minlength=len(distinct))
    wanted_counts = np.bincount(wanted_codes, minlength=len(distinct))
    extra = found.labels[wanted_counts[found_codes] == 0]
    lacking = wanted.labels[found_counts[wanted_codes] == 0]
    repeated = distinct[(found_counts > 1) | (wanted_counts > 1)]
    where = f"in {wanted.name!r}, " if wanted.name else ""
    if len(extra) and len(lacking):
        return None, f"{where}it has {_some(extra)} and lacks {_some(lacking)}"
    if len(extra) and "extra" not in leeway:
        return None, f"{where}it also has {_some(extra)}"
    if len(lacking) and "lacking" not in leeway:
        return None, f"{where}it lacks {_some(lacking)}"
    if len(repeated):
        return None, f"{where}the order differs and labels repeat, such as {_some(repeated)}"
    places = np.full(len(distinct), -1, np.intp)
    places[found_codes] = np.arange(len(ours))
    return places[wanted_codes], ""


def _have_same_labels(first: Axis, second: Axis) -> bool:
    if first.labels is None or second.labels is None or first.length != second.length:
        return False
    _, difference = rows_by_label(first, second)
    return not difference


def _comparable(first: NDArray[Any], second: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Labels in types that compare: a file gives as text what a frame holds as numbers or dates."""
    kinds = {first.dtype.kind, second.dtype.kind}
    if len(kinds) == 1 or kinds <= set("biuf"):
        return first, second
    if kinds == {"M", "U"}:
        try:
            with warnings.catch_warnings(action="ignore"):  # of time zones, which become UTC
                return first.astype("datetime64"), second.astype("datetime64")
        except ValueError:
            pass
    if "O" in kinds:  # text of very uneven lengths, which must not be padded
        return np.array(list(map(str, first)), object), np.array(list(map(str, second)), object)
    return first.astype(str), second.astype(str)


def _some(labels: NDArray[Any]) -> str:
    return listed((repr(str(label)) for label in labels), most=3)
