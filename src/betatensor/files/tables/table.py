"""A table of any format, what is asked of it, and how its columns are found by name."""

import re
import unicodedata
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

from ...checks import suggestion
from ...messages import listed
from ..faults import refuse_options

NO_ROWS = "The table has no rows of data. Check that it is complete."


@dataclass(frozen=True)
class Table:
    """All the columns of a wide table. Of a long one, the modes and then the value."""

    names: list[Any]  # empty where the header has none
    columns: list[Any]  # pandas Series, of text wherever the format has no types
    locate: Callable[[int], str]  # a row as the user knows it: "line 7"
    delimiter: str = ","
    has_header: bool = True
    declared: int = 0  # how many of the first columns the file itself calls its index

    def title(self, position: int) -> str:
        """A column as a message names it."""
        return repr(self.names[position]) if self.names[position] != "" else f"column {position}"

    def fault(self, row: Any, message: str) -> ValueError:
        return ValueError(f"{self.locate(int(row))}: {message}")


@dataclass(frozen=True)
class Request:
    """The options of a table. None leaves a question to the table itself."""

    modes: Sequence[Any] = ()
    value: Any = None
    absent: Any = None
    aggregate: str | None = None
    decimal: str | None = None
    header: bool | None = None
    index: Sequence[str | int] | None = None
    dayfirst: bool | None = None
    merge_labels: bool | None = None
    drop_unlabelled: bool | None = None

    def __post_init__(self) -> None:
        if self.modes:
            refuse_options("a table read with modes", header=self.header, index=self.index)
        else:
            refuse_options("a wide table", dayfirst=self.dayfirst, merge_labels=self.merge_labels)
        if self.modes and self.value is None and self.aggregate == "mean":
            raise ValueError("aggregate='mean' needs value. Set it to the column to average.")

    @property
    def names(self) -> list[Any]:
        """The columns of a long table."""
        return [*self.modes, self.value] if self.modes and self.value is not None else [*self.modes]

    def positions(self, columns: Sequence[Hashable]) -> list[int]:
        """The columns to read."""
        if not self.modes and self.value is not None:
            raise no_modes_fault(columns, "The option value needs modes.")
        return find_columns(columns, self.names) if self.modes else list(range(len(columns)))


def no_modes_fault(columns: Sequence[Hashable], cause: str) -> ValueError:
    """The error for a table that is read without modes. `cause` says why it is no matrix."""
    return ValueError(
        f"{cause} Set modes to the columns of labels if each row is one measurement or event, "
        f"and value to any column of numbers. Columns: {listed(map(repr, columns))}."
    )


def loose(name: Hashable) -> str:
    """A column name without case, and with spaces, dashes and underscores alike."""
    folded = unicodedata.normalize("NFKC", str(name)).casefold()
    return re.sub(r"[\s_\-\ufeff\u200b]+", " ", folded).strip()


def find_columns(
    columns: Sequence[Hashable], names: Sequence[Any], by_position: bool = False
) -> list[int]:
    """The position of each of `names`. An exact match outranks a loose one."""
    positions = [_find_column(columns, name, by_position) for name in names]
    for position in positions:
        if positions.count(position) > 1:
            raise ValueError(f"The column {columns[position]!r} is used twice. Name it once.")
    return positions


def _find_column(columns: Sequence[Hashable], name: Any, by_position: bool) -> int:
    if by_position and not isinstance(name, str) and -len(columns) <= name < len(columns):
        return int(name) % len(columns)
    found = [i for i, column in enumerate(columns) if column == name]
    found = found or [i for i, column in enumerate(columns) if loose(column) == loose(name)]
    if not found:
        known, near = listed(map(repr, columns)), suggestion(name, list(map(str, columns)))
        raise ValueError(f"No column is named {name!r}. Choose from {known}.{near}")
    if len(found) > 1:
        raise ValueError(f"{len(found)} columns are named {name!r}. Give them distinct names.")
    return found[0]
