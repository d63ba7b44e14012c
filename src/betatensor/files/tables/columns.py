"""Finding the columns that the user names."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ...checks import suggestion
from ...messages import listed


def wanted_columns(modes: Any, value: Hashable | None) -> list[Any]:
    """The names of the modes and then, if there is one, of the value."""
    if isinstance(modes, str | set) or not np.iterable(modes):
        raise TypeError(f"modes must be a list of column names, not {modes!r}.")
    names = list(modes)
    if not names:
        raise ValueError("modes is empty. Name the columns that index the tensor.")
    return names if value is None else [*names, value]


def no_modes_fault(
    columns: Iterable[Hashable], cause: str = "The option value needs modes."
) -> ValueError:
    """The error for a table that is read without modes. `cause` says why it is no matrix."""
    return ValueError(
        f"{cause} Set modes to the columns of labels if each row is one measurement, and value "
        "to the column of numbers; without value, rows are counted. "
        f"Columns: {listed(map(repr, columns))}."
    )


def loose(name: Hashable) -> str:
    """A column name without case, and with spaces, dashes and underscores alike."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", folded).strip()


def find_columns(
    columns: Sequence[Hashable], names: Sequence[Any], by_position: bool = False
) -> list[int]:
    """The position of each of `names`. An exact match outranks a loose one."""
    count = len(columns)
    positions = [
        int(name) % count
        if by_position and not isinstance(name, str) and -count <= name < count
        else _find_column(columns, name)
        for name in names
    ]
    for position in positions:
        if positions.count(position) > 1:
            raise ValueError(f"The column {columns[position]!r} is used twice. Name it once.")
    return positions


def _find_column(columns: Sequence[Hashable], name: Hashable) -> int:
    found = [i for i, column in enumerate(columns) if column == name]
    found = found or [i for i, column in enumerate(columns) if loose(column) == loose(name)]
    if not found:
        raise ValueError(
            f"No column is named {name!r}. Choose from {listed(map(repr, columns))}."
            + suggestion(name, [str(column) for column in columns])
        )
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Give them distinct names.")
    return found[0]
