"""Which row and which columns of a wide table are its labels.

`header` and `index` settle that. Without them, the table must show it, or it is refused.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .decimals import NUMBER, is_numeric, kind_of
from .labels import TOTAL
from .table import Table, find_columns, loose, no_modes_fault

_SAMPLED_ROWS, _SAMPLED_COLUMNS = 1000, 20
_LABEL_WORD = re.compile(
    r"\b(id|index|name|no|nr|row|gene(id)?|sample|subject|patient|site|station|channel|dose|nm|λ|ppm|"
    r"m/?z|hz|wave ?(length|number)|frequency|t|time|(second|minute|hour|day|week|month|year)s?)\b"
)
_PLACE_IN_GENOME = {"chr", "chrom", "chromosome", "start", "end", "strand", "length"}
# Meant as a value, though it is no number: <0.1, 10%, $5, 2 mg, 1.5 ± 0.2, <LOD, n.d.
_QUANTITY = re.compile(
    rf"[<>≤≥~$€£]? ?({NUMBER.pattern})(\D*|\s*[±(].*| \S+)|<\D+|(?i:n\.?d\.?|bdl|b?lo[dq])"
)
_AMOUNT = re.compile(r"[<>≤≥].+|[\d.,]+( ?%| \w{1,3})")  # The same, and unlike a label such as 2A.


def is_header(top: list[str], below: list[list[str]], line: int) -> bool:
    """Whether the `top` row names the columns."""
    rows = [row for row in below if len(row) >= len(top) and not any(map(TOTAL.fullmatch, row[:1]))]
    first, *others = (k for k in range(len(top)) if any(row[k] for row in [top, *rows]))
    valued = [k for k in others if any(kind_of(row[k]) == "number" for row in rows)] or others
    corner, words = top[first], sum(kind_of(top[k]) == "text" for k in valued)
    if not corner or corner.startswith("#") or 2 * words >= len(valued):
        return True
    if kind_of(corner) == "text":
        valued = [k for k in valued if not TOTAL.fullmatch(top[k])]
        names, *values = (_floats([row[k] for k in valued]) for row in [top, *rows])
        is_long = len(names) >= 8 and not any(map(_is_ordered, values))
        are_years = len(names) > 1 and _are_years(names) and not _are_years(values)
        is_axis = _is_ordered(names) and (is_long or are_years or _is_grid(names, values))
        if is_axis or all(kind_of(row[first]) != "text" for row in rows):
            return True
        # A list of counts, as from HTSeq, starts with a code and not with a word.
        is_word = (corner.isalpha() and corner[1:].islower()) or _LABEL_WORD.search(loose(corner))
        if len(others) == 1 and not is_word:
            return False
    raise ValueError(
        f"line {line}: Found numbers where the header should be. Set header to False if they are "
        "data, or to True if they name the columns. If each row is a cell's position and value, "
        "set index_base to 1 or use the ending .tns."
    )


def choose_columns(table: Table, index: Sequence[str | int] | None) -> tuple[list[int], list[int]]:
    """The positions of the labels and the values. Annotations, such as a taxonomy, are neither."""
    kinds, names = list(map(_kind, table.columns)), list(map(loose, table.names))
    # Spreadsheets save empty columns beside a table.
    used = [k for k, name in enumerate(names) if name or kinds[k] != "empty"]
    if len(used) < 2 and index is None:
        raise no_modes_fault(table.names, "The table has only one column.")
    if not table.has_header:
        used = list(range(used[0], used[-1] + 1))
    elif len(used) > 2 and index != [] and not names[used[0]] and names[used[1]]:
        # R and pandas write the rows' numbers in an unnamed column, before the true labels.
        used = used[1:] if [kinds[k] for k in used[:2]] == ["number", "text"] else used
    places = _PLACE_IN_GENOME & {*names} if _PLACE_IN_GENOME & {*names} > {"start", "end"} else ()
    # Further on than the second column, a bare ID may be Idaho.
    codes = [k for k in used if re.search(r"(\W|gene)id$" + "|^id$" * (k < 2), names[k])]
    texts = [k for k in used if kinds[k] == "text"]
    numbers = [k for k in used if kinds[k] != "text"]
    if index != []:
        numbers = [k for k in numbers if k not in codes and names[k] not in places]
    if index is None:
        labels = [k for k in used if k < table.declared] or _labels(table, used, texts, numbers)
    else:
        labels = find_columns(table.names, index, by_position=True)
    if not (values := [k for k in numbers if k not in labels]):
        raise no_modes_fault(table.names, "The table has no column of numbers beside its labels.")
    if index is None and len(values) == 1 and len({*labels, *texts}) > 1 and not places:
        cause = f"Only {table.title(values[0])} holds numbers. For one column of them, set index."
        raise no_modes_fault(table.names, cause)
    return labels, values


def _kind(column: Any) -> str:
    """A column is text only if it has words, and nothing in it is meant as a value."""
    if is_numeric(column) or NUMBER.fullmatch(str(column.array[0])):
        return "number"
    entries = set(_entries(column.drop_duplicates())) - {""}
    if not (words := [entry for entry in entries if kind_of(entry) != "empty"]):
        return "number" if entries else "empty"  # NA stands for a value.
    are_quantities = 2 * sum(bool(_QUANTITY.fullmatch(word)) for word in words) > len(words)
    return "number" if are_quantities or any(map(NUMBER.fullmatch, words)) else "text"


def _entries(column: Any) -> list[str]:
    return [str(entry).strip() for entry in column.astype(object).where(column.notna(), "")]


def _labels(table: Table, used: list[int], texts: list[int], numbers: list[int]) -> list[int]:
    first, others = used[0], [k for k in numbers if k != used[0]]
    sampled = [table.columns[k].iloc[:_SAMPLED_ROWS] for k in [first, *others[:_SAMPLED_COLUMNS]]]
    entries = [entry for entry in _entries(sampled[0]) if entry and not TOTAL.fullmatch(entry)]
    kinds, line = list(map(kind_of, entries)), _floats(entries)
    if kinds.count("text") > kinds.count("number") and not all(map(_AMOUNT.fullmatch, entries)):
        # Further columns of text may tell the rows apart, as Subtype does after Type.
        leading = [k for k in used if k == first or (k in texts and k < min(others, default=0))]
        return [first] if table.columns[first].is_unique else leading
    corner, names = loose(table.names[first]), [loose(table.names[k]) for k in others]
    is_only_word = kind_of(corner) == "text" and all(map(NUMBER.fullmatch, names))
    # A word that the other names have too, as in "day 1" and "day 2", names a sample.
    is_named = (word := _LABEL_WORD.search(corner)) and word[0] not in " ".join(names).split()
    are_whole = not np.any(line % 1 > 0)
    if table.has_header and (not corner or is_only_word):
        return [first]
    if is_named and (are_whole or _is_ordered(line)):
        return [first]
    if len(texts) == 1:
        return texts
    if not texts and "text" not in kinds:
        values = [_floats(_entries(column)) for column in sampled[1:]]
        if table.has_header and _is_grid(line, values):
            return [first]
        may_be_codes = are_whole and len(set(line)) == len(line) and _is_above(line, values)
        if not table.has_header or not (may_be_codes or _is_ordered(line[~np.isnan(line)])):
            return []
    cause = (
        f"The numbers under {table.title(first)} may be labels or data. Set index to {first} if "
        "they label the rows, to another column that does, or to False if none does."
    )
    raise no_modes_fault(table.names, cause)


def _floats(entries: list[str]) -> NDArray[np.float64]:
    """Roughly, and with NaN for what is no plain number."""
    plain = (re.fullmatch(r"-?\d+(\.\d*)?([eE][-+]?\d+)?", e.replace(",", ".")) for e in entries)
    return np.array([float(found[0]) if found else np.nan for found in plain])


def _is_ordered(line: NDArray[Any]) -> bool:
    return bool(np.all(line[1:] > line[:-1]) or np.all(line[1:] < line[:-1]))


def _are_years(numbers: Any) -> bool:
    return bool(np.isin(numbers, range(1800, 2101)).all())


def _is_above(line: NDArray[Any], values: list[NDArray[Any]]) -> bool:
    return not np.any(np.array(values) >= line.min(initial=np.inf))


def _is_even(line: NDArray[Any]) -> bool:
    steps, slack = np.abs(np.diff(line)), 1.2 if len(line) >= 5 else 1.001
    return len(line) >= 3 and _is_ordered(line) and steps.max() <= slack * steps.min()


def _is_grid(line: NDArray[Any], values: list[NDArray[Any]]) -> bool:
    """Whether numbers go in even steps, as wavelengths do, and are unlike those beside them."""
    is_long = len(line) >= 5 and not all(map(_is_even, values))
    return _is_even(line) and (is_long or _is_above(line, values))
