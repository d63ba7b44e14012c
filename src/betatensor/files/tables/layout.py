"""Which row and which columns of a wide table are its labels. Every such guess is made here.

`header` and `index` settle them. A guess that takes numbers for labels warns, unless the file
confirms it.
"""

import numbers
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ...messages import listed, warn
from .columns import find_columns, no_modes_fault
from .decimals import NO_VALUE, NUMBER

Kind = Literal["empty", "number", "text"]
Index = Sequence[str | int]  # empty for a table without row labels
_YEAR = re.compile(r"(18|19|20)\d\d")


class Columns(NamedTuple):
    """What a wide table of any format shows of its columns."""

    names: list[Any]  # empty where the header has none
    kinds: list[Kind]  # "text" if it has words and no number at all
    entries: Callable[[int], Any]  # the column at a position, as a pandas Series
    has_header: bool = True
    declared: int = 0  # how many of the first columns the file itself calls its index


class Layout(NamedTuple):
    """Positions of columns, and the doubts to voice if the table can be read this way."""

    labels: list[int]
    values: list[int]
    doubts: list[str]


def kind_of(entry: str) -> Kind:
    return "empty" if entry in NO_VALUE else "number" if NUMBER.fullmatch(entry) else "text"


def without_comment_mark(name: Any) -> Any:
    """numpy.savetxt puts "# " before the first name of a header."""
    return name.removeprefix("# ") if isinstance(name, str) else name


def checked_index(index: Any) -> Index:
    """The option `index` as a list of names and positions."""
    if index is False:
        return []
    several = np.iterable(index) and not isinstance(index, str | set | bytes)
    columns = list(index) if several else [index]
    if any(isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in columns):
        raise TypeError(
            f"index must be a column's name or position, a list of them, or False, not {index!r}."
        )
    return columns


def is_header(top: list[str], below: list[list[str]], line: int, header: bool | None) -> bool:
    """Whether the `top` row names the columns."""
    if header is not None:
        return header
    rows = [top, *(row for row in below if len(row) >= len(top))]
    first, *others = (k for k in range(len(top)) if any(row[k] for row in rows))
    valued = [k for k in others if any(kind_of(row[k]) == "number" for row in rows[1:])]
    corner, names = top[first], [top[k] for k in valued or others]
    words = sum(kind_of(name) == "text" for name in names)
    if not corner or corner.startswith("#") or 2 * words >= len(names):
        return True
    if not words and kind_of(corner) != "text":
        raise ValueError(
            f"line {line}: Found numbers where the header should be. Set header to False if they "
            "are data, or to True if they name the columns."
        )
    if not words and not _rise_or_fall(names):
        warn(
            f"Line {line} holds numbers, so it was taken for data, and the columns have no names. "
            "Set header to False if that is right, or to True if they name the columns."
        )
        return False
    values = (row[k] for row in rows[1:] for k in valued)
    if not all(map(_YEAR.fullmatch, names)) or all(map(_YEAR.fullmatch, values)):
        warn(
            f"Line {line} was taken for the header, though it holds numbers. "
            "Set header to True if that is right, or to False if they are data."
        )
    return True


def choose_columns(table: Columns, index: Index | None) -> Layout:
    """Part the columns into labels and values. Other text is left out."""
    # Spreadsheets save empty columns beside a table.
    used = [k for k, name in enumerate(table.names) if name or table.kinds[k] != "empty"]
    if used and not table.has_header:
        used = list(range(used[0], used[-1] + 1))
    if index is None and len(used) < 2:
        raise no_modes_fault(table.names, "The table has only one column.")
    if index != [] and _starts_with_row_numbers(table, used):
        used = used[1:]
    doubts: list[str] = []
    if index is None:
        labels, doubts = _guess_labels(table, used)
    else:
        labels = find_columns(table.names, index, by_position=True)
    texts = [k for k in used if k not in labels and table.kinds[k] == "text"]
    values = [k for k in used if k not in labels and table.kinds[k] != "text"]
    if not values:
        raise no_modes_fault(table.names, "The table has no column of numbers beside its labels.")
    if index is None and len(values) == 1 and len(labels) + len(texts) > 1:
        cause = (
            f"Only {title(table, values[0])} holds numbers. "
            "For a matrix of one column, set index to the columns that label its rows."
        )
        raise no_modes_fault(table.names, cause)
    if texts:
        doubts.append(
            f"Left out the columns of text: {listed(title(table, k) for k in texts)}. "
            "To make one part of the row labels, add it to index."
        )
    return Layout(labels, values, doubts)


def title(table: Columns, position: int) -> str:
    """A column as a message names it."""
    return repr(table.names[position]) if table.names[position] else f"column {position}"


def _starts_with_row_numbers(table: Columns, used: list[int]) -> bool:
    """R and pandas write the rows' numbers in an unnamed column, before the true labels."""
    if len(used) < 3 or not table.has_header or table.names[used[0]]:
        return False
    is_before_text = table.kinds[used[1]] == "text" and table.names[used[1]]
    return bool(is_before_text) and _texts(table, used[0]).str.isdecimal().all()


def _guess_labels(table: Columns, used: list[int]) -> tuple[list[int], list[str]]:
    first, *others = used
    if declared := [k for k in used if k < table.declared]:
        return declared, []
    entries = _texts(table, first)
    kinds = [kind_of(entry) for entry in entries]
    if kinds.count("number") < kinds.count("text"):
        # Further columns of text may tell the rows apart, as Subtype does after Type.
        end = next((k for k in others if table.kinds[k] != "text"), len(table.names))
        return [k for k in used if k < end] if not entries.is_unique else [first], []
    if not table.has_header and "text" not in kinds:
        return [], []
    # An empty corner confirms it, and so does a word in a header of numbers.
    corner, names = table.names[first], {kind_of(str(table.names[k])) for k in others}
    is_word = kind_of(without_comment_mark(str(corner))) == "text"
    if table.has_header and (not corner or (is_word and names == {"number"})):
        return [first], []
    return [first], [
        f"The numbers under {title(table, first)} were taken for row labels. Set index to "
        f"{first} if that is right, or to False if they are data. "
        "If each row is one measurement, set modes instead."
    ]


def _texts(table: Columns, position: int) -> Any:
    return table.entries(position).astype(str).fillna("").str.strip()


def _rise_or_fall(names: list[str]) -> bool:
    """Years and wavelengths do, and data seldom does."""
    try:
        steps = np.diff([float(name.replace(",", ".")) for name in names])
    except ValueError:
        return False
    return "empty" not in map(kind_of, names) and bool(all(steps > 0) or all(steps < 0))
