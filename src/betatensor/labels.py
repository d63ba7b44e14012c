"""The names of a tensor's modes, and the labels of their indices."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Labels = dict[str, NDArray[Any]]
_HARMLESS_PADDING = 2**20  # characters


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """What is known of one mode, to line it up with another."""

    length: int | None  # None if any will do
    name: str | None = None
    labels: NDArray[Any] | None = None

    @property
    def is_numbered(self) -> bool:
        """Whether its labels are mere positions."""
        return self.labels is not None and np.array_equal(self.labels, np.arange(len(self.labels)))


Axes = tuple[Axis, ...]


def default_name(mode: int) -> str:
    return f"mode_{mode}"


def axes_of(labels: Labels | None) -> Axes | None:
    """The axes of a SparseTensor or a Fit. A default name counts as none."""
    if not labels:
        return None
    names = [None if name == default_name(mode) else name for mode, name in enumerate(labels)]
    return tuple(
        Axis(len(entries), name, entries)
        for name, entries in zip(names, labels.values(), strict=True)
    )


def labels_of(axes: Axes | None) -> Labels | None:
    """Distinct names, and labels for every mode, with defaults for what the axes lack."""
    if not axes:
        return None
    names = [default_name(m) if axis.name is None else axis.name for m, axis in enumerate(axes)]
    labels = {}
    for mode, (name, axis) in enumerate(zip(names, axes, strict=True)):
        if names.count(name) > 1:  # as in a square table of cities by cities
            name = f"{name}_{mode}"
        labels[name] = np.arange(axis.length or 0) if axis.labels is None else axis.labels
    return labels


def checked_labels(labels: Mapping[Any, ArrayLike], shape: tuple[int, ...]) -> Labels:
    named = {str(name): _as_labels(entries) for name, entries in labels.items()}
    found = [entries.shape for entries in named.values()]
    if found != [(n,) for n in shape]:
        raise ValueError(
            f"labels has shapes {found}, but the tensor has shape {shape}. "
            "Give each mode a distinct name and one label per index."
        )
    return named


def _as_labels(entries: Any) -> NDArray[Any]:
    if isinstance(entries, list | tuple) and entries and all(isinstance(e, str) for e in entries):
        return text_labels(entries)
    return without_objects(np.asarray(entries))


def text_labels(texts: Sequence[str]) -> NDArray[Any]:
    """NumPy pads text to the longest entry. Where that wastes much, Python's strings stay."""
    lengths = list(map(len, texts))
    padded = max(lengths, default=0) * len(lengths)
    return np.array(texts, object if padded > 4 * sum(lengths) + _HARMLESS_PADDING else str)


def without_objects(labels: NDArray[Any]) -> NDArray[Any]:
    """Python objects could be saved only as a pickle, so they become numbers or text."""
    if not labels.dtype.hasobject or labels.ndim != 1:
        return labels
    entries = labels.tolist()
    if all(isinstance(entry, int | float) for entry in entries):
        labels = np.array(entries)
    return text_labels([str(entry) for entry in entries]) if labels.dtype.hasobject else labels


def index_labels(index: Any) -> NDArray[Any]:
    """Those of a pandas Index, with times in UTC."""
    labels = np.array(index if getattr(index, "tz", None) is None else index.tz_convert(None))
    holds_days = index.inferred_type == "date" and not index.hasnans
    return labels.astype("datetime64[D]") if holds_days else without_objects(labels)
