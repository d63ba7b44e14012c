"""The names of a tensor's modes, and the labels of their indices."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Labels = dict[str, NDArray[Any]]


def checked_labels(labels: Mapping[Any, ArrayLike], shape: tuple[int, ...]) -> Labels:
    named = {str(name): _without_objects(np.asarray(entries)) for name, entries in labels.items()}
    found = [entries.shape for entries in named.values()]
    if found != [(n,) for n in shape]:
        raise ValueError(
            f"labels has shapes {found}, but the tensor has shape {shape}. "
            "Give each mode a distinct name and one label per index."
        )
    return named


def _without_objects(labels: NDArray[Any]) -> NDArray[Any]:
    """Python objects could be saved only as a pickle, so they become numbers or text."""
    if not labels.dtype.hasobject or labels.ndim != 1:
        return labels
    entries = labels.tolist()
    if all(isinstance(entry, int | float) for entry in entries):
        labels = np.array(entries)
    return np.array([str(entry) for entry in entries]) if labels.dtype.hasobject else labels


def check_same_labels(
    name: str, found: Labels | None, expected: Labels | None, modes: Iterable[int]
) -> None:
    """Cells are matched by position, so labels that disagree would be matched wrongly."""
    if not (found and expected):
        return
    names, wanted = list(found), list(expected)
    for mode in modes:
        if names[mode] != wanted[mode] and names[mode] in wanted:
            raise ValueError(f"{name} has the modes {names}, but needs the order {wanted}.")
        entries, others = found[names[mode]], expected[wanted[mode]]
        if not (
            np.array_equal(entries, others) or list(map(str, entries)) == list(map(str, others))
        ):
            raise ValueError(
                f"Mode {mode} ({names[mode]!r}) of {name} has other labels than the "
                f"{wanted[mode]!r} that it must match. Give it the same labels, in the same order."
            )
