"""Finding the top row of a table and its delimiter, below any title."""

import csv
import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...messages import warn
from .columns import loose
from .layout import kind_of

DELIMITERS = ",\t;| "
HEADER_WITHIN_LINES = 100
TOP_LINES = 2 * HEADER_WITHIN_LINES


class Record(NamedTuple):
    """A row among the top lines, with its entries stripped."""

    fields: list[str]
    text: str
    line: int
    last_line: int


class Header(NamedTuple):
    """The top row of a table. Whether that of a wide table holds names, `layout` decides."""

    columns: list[str]
    delimiter: str
    line: int
    last_line: int
    below: list[Record]
    ends_in_delimiter: bool = False  # then each row has one more field, which is empty


def records_of(lines: list[str], delimiter: str) -> list[Record]:
    """The record that starts on each line, since a title may leave a quotation open."""
    records = []
    for start, text in enumerate(lines):
        rest = itertools.islice(lines, start, None)
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True)
        try:
            fields = list(map(str.strip, next(reader)))
        except csv.Error:
            fields = []
        records.append(Record(fields, text, start + 1, start + reader.line_num))
    return records


def find_header(
    records: Mapping[str, list[Record]], names: Sequence[str], is_data: bool = False
) -> Header:
    """Take the first line that shows the most of `names`, or else the first full one.

    `records` has the top lines as each possible delimiter splits them.
    """
    wanted = {loose(name) for name in names}
    shown = {
        (delimiter, record.line): len(wanted & set(map(loose, record.fields)))
        for delimiter, found in (records.items() if wanted else ())
        for record in found[:HEADER_WITHIN_LINES]
    }
    if any(shown.values()):
        # Spaces also separate the words of a title, so they come last.
        delimiter, line = min(shown, key=lambda at: (-shown[at], at[0] == " ", at[1]))
    else:
        delimiter = max(reversed(list(records)), key=lambda d: _steadiness(records[d], d))
        line = _first_full_line(records[delimiter], delimiter, is_data)
    header = records[delimiter][line - 1]
    below = _rows_below(records[delimiter], header)
    if line > 1 and _looks_like_data(records[delimiter][line - 2], header, below, delimiter):
        doubt = (
            f"but line {line - 1} looks like data too. "
            "Start the file with a header, or put an empty line under its title."
        )
        if not wanted or shown[delimiter, line] < len(wanted):
            remedy = "" if wanted else " If it has no header, set header to False."
            raise ValueError(f"line {line}: This would be the header, {doubt}{remedy}")
        warn(f"All above the header on line {line} was left out, {doubt}")
    return _fitted_to_rows(header, below, delimiter)


def _rows_below(records: list[Record], header: Record) -> list[Record]:
    rows, position = [], header.last_line
    while position < len(records):
        if any(records[position].fields):
            rows.append(records[position])
        position = records[position].last_line
    # The top lines may end inside a quotation.
    return [row for row in rows if row.last_line < len(records) or row.line == row.last_line]


def _steadiness(records: list[Record], delimiter: str) -> float:
    """How many lines share one width. Spaces count half, because labels hold them too."""
    widths = Counter(len(record.fields) for record in records if len(record.fields) > 1)
    return max(widths.values(), default=0) * (0.5 if delimiter == " " else 1)


def _first_full_line(records: list[Record], delimiter: str, is_data: bool) -> int:
    """The header of a wide table may leave its corner empty or, from R, leave it out."""
    filled = [record for record in records[:HEADER_WITHIN_LINES] if any(record.fields)]
    if not filled:
        raise ValueError("The table is empty. It needs a header that names the columns.")
    usual = Counter(len(record.fields) for record in filled[::-1]).most_common(1)[0][0]
    rows = [record for record in filled if len(record.fields) == usual]
    if is_data:
        # A row with only its first entry may be data too, unless an empty line sets it apart.
        data = [row for row in rows if row.text[0] != "#"] or rows
        line = next((row for row in data if any(row.fields[1:])), data[0]).line
        for row in reversed(data):
            if row.last_line == line - 1:
                line = row.line
        return line
    # Only the columns of values count, so that a remark beside a row does not make it the fullest.
    start = next(k for k in range(usual) if any(row.fields[k] for row in rows)) + 1
    others = range(start, usual)
    valued = [k for k in others if any(_is_value(row.fields[k]) for row in reversed(rows))]
    counted = valued or others
    # Of several comments only the last may be a header, and only if it is not too wide.
    notes = {a.line for a, b in itertools.pairwise(filled) if a.text[:2] + b.text[:1] == "# #"}
    notes |= {r.line for r in filled if r.text[0] == "#" and len(r.fields) > usual + 1}
    filled = [record for record in filled if record.line not in notes]
    first = max(filled, key=lambda r: sum(k < len(r.fields) and r.fields[k] != "" for k in counted))
    above = records[max(first.line - 2, 0)]
    has_values = "text" not in _kinds([first.fields[k] for k in counted if k < len(first.fields)])
    if len(above.fields) == len(first.fields) - 1 and all(above.fields):
        is_quoted = above.text.startswith('"') and first.text.startswith('"')
        is_bare = has_values and len(above.fields) > 1 and delimiter != ","
        if is_quoted or is_bare or not first.fields[-1]:
            return above.line
    # A header that leaves a column unnamed is no title.
    mostly_names = _kinds(above.fields).count("text") > (len(counted) + 1) / 2
    if has_values and mostly_names and len(above.fields) == len(first.fields):
        return above.line
    return first.line


def _is_value(field: str) -> bool:
    return field != "" and kind_of(field) != "text"


def _kinds(fields: list[str]) -> list[str]:
    return ["number" if field == "NA" else kind_of(field) for field in fields]


def _looks_like_data(above: Record, header: Record, below: list[Record], delimiter: str) -> bool:
    """Lines above the header are dropped as a title, which must not happen to data in silence."""
    is_prose = above.text.startswith("#") or (
        f"{delimiter} " in above.text and f"{delimiter} " not in header.text
    )
    if is_prose or len(above.fields) != len(header.fields) or sum(map(bool, above.fields)) < 2:
        return False
    kinds, own = _kinds(above.fields), _kinds(header.fields)
    agrees = all(kind in ("empty", other) for kind, other in zip(kinds, own, strict=True))
    return any(kinds == _kinds(row.fields) for row in below) or (agrees and "number" in kinds)


def _fitted_to_rows(header: Record, below: list[Record], delimiter: str) -> Header:
    """Allow for a delimiter at the end of the rows or the header, and for R's row names."""
    columns, ends_in_delimiter = header.fields, False
    widths = {len(row.fields) for row in below}
    if widths == {len(columns) + 1}:
        if not any(row.fields[-1] for row in below):
            ends_in_delimiter = True
        elif _start_with_row_names(below, delimiter):
            columns = ["", *columns]
    elif widths == {len(columns) - 1} and columns[0] == "#":  # as numpy.savetxt writes it
        columns = columns[1:]
    elif widths == {len(columns) - 1} and not columns[-1]:
        columns = columns[:-1]
    return Header(columns, delimiter, header.line, header.last_line, below, ends_in_delimiter)


def _start_with_row_names(rows: list[Record], delimiter: str) -> bool:
    names = [row.fields[0] for row in rows]
    if len(set(names)) < len(names):
        return False
    # An unquoted decimal comma makes every row one field wider, too.
    numbered = names == [str(number) for number in range(1, len(names) + 1)]
    return delimiter != "," or numbered or all(row.text.startswith('"') for row in rows)
