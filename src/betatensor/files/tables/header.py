"""Finding the top row of a table and its delimiter, below any title."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from .decimals import kind_of
from .layout import is_header
from .table import NO_ROWS, Request, loose

TOP_LINES = 200


class Record(NamedTuple):
    """The row that starts on one of the top lines, with its entries stripped."""

    fields: list[str]
    text: str
    line: int
    last_line: int


class TableTop(NamedTuple):
    names: list[str]  # all empty without a header
    delimiter: str
    skipped: int  # the lines above the first row of data
    has_header: bool
    ends_in_delimiter: bool  # so that the last column is one only in name


def find_top(readings: Mapping[str, list[Record]], request: Request) -> TableTop:
    """`readings` has the top lines as each possible delimiter splits them."""
    wanted = set(map(loose, request.names))

    def shown(record: Record) -> int:
        return len(wanted.intersection(map(loose, record.fields))) if wanted else 0

    def merit(delimiter: str) -> tuple[int, float]:
        """The names that show, and the lines of one width. Labels hold spaces too."""
        widths = Counter(len(r.fields) for r in readings[delimiter] if len(r.fields) > 1)
        steadiness = max(widths.values(), default=0) * (0.5 if delimiter == " " else 1)
        return max(map(shown, readings[delimiter]), default=0), steadiness

    delimiter = max(reversed(list(readings)), key=merit)
    if not (records := [record for record in readings[delimiter] if any(record.fields)]):
        raise ValueError("The table is empty. It needs a header that names the columns.")
    if not shown(top := max(records, key=shown)):
        top = _first_full_row(records, delimiter, request.header is False)
    below = [record for record in records if record.line > top.last_line]
    if not below and request.header is not False:
        raise ValueError(NO_ROWS)
    _refuse_data_above(records[: records.index(top)], top, below, delimiter)
    names = _fitted_to_rows(top.fields, below, delimiter)
    has_header = bool(request.modes) or request.value is not None or request.header
    if has_header is None:
        has_header = is_header(names, [row.fields for row in below], top.line)
    if not has_header:
        return TableTop([""] * len(names), delimiter, top.line - 1, False, False)
    names = [names[0].removeprefix("# "), *names[1:]]  # numpy.savetxt puts it there.
    ends_in_delimiter = len(names) > len(top.fields) and not names[-1]
    return TableTop(names, delimiter, top.last_line, True, ends_in_delimiter)


def _first_full_row(records: list[Record], delimiter: str, is_data: bool) -> Record:
    """The first that fills most of the columns of values, as a title does not."""
    width = Counter(len(record.fields) for record in records[::-1]).most_common(1)[0][0]
    rows = [record for record in records if len(record.fields) == width]
    _, *others = (k for k in range(width) if any(row.fields[k] for row in rows))
    valued = {k for k in others if any(kind_of(row.fields[k]) == "number" for row in rows[::-1])}
    valued = valued or {*others}
    for record, after in zip(records, [*records[1:], records[-1]], strict=True):
        fields, has_values = record.fields, "number" in _kinds(after) and after.text[0] != "#"
        # R's write.table leaves the corner out, and a comment may be the header.
        is_quoted = record.text[0] == after.text[0] == '"'
        if len(fields) == width - 1 and has_values and (is_quoted or delimiter != ","):
            fields = ["", *fields] if len(fields) > 1 or is_quoted else fields
        is_note = record.text[0] == "#" and (is_data or not has_values or len(fields) > width + 1)
        if is_note or (is_data and len(record.fields) != width):
            continue
        filled = sum(bool(field) for k, field in enumerate(fields) if k in valued)
        is_kept = is_data and (filled or after.line == record.last_line + 1)
        if 2 * filled > len(valued) or not valued or is_kept:
            return record
    return rows[0]


def _kinds(record: Record) -> list[str]:
    return ["number" if field == "NA" else kind_of(field) for field in record.fields]


def _refuse_data_above(
    titles: list[Record], top: Record, below: list[Record], delimiter: str
) -> None:
    """Lines above the header are skipped as titles, which must not happen to data."""
    is_apart = bool(titles) and titles[-1].last_line + 1 < top.line
    for title in titles:
        kinds, filled = _kinds(title), sum(map(bool, title.fields))
        is_prose = f"{delimiter} " in title.text and f"{delimiter} " not in top.text
        # Instruments write their settings as a name and a value, and then an empty line.
        is_setting = is_apart and (filled == 2 or "number" not in kinds)
        is_note = title.text[0] == "#" or filled < 2 or is_prose or is_setting
        if not is_note and any(kinds == _kinds(row) for row in below):
            raise ValueError(
                f"line {top.line}: This would be the header, but line {title.line} looks like "
                "data. Move that line below the header, or start it with # if it is a title."
            )


def _fitted_to_rows(names: list[str], below: list[Record], delimiter: str) -> list[str]:
    """Allow for a delimiter at the end of the rows or the header, and for R's row names."""
    widths, firsts = {len(row.fields) for row in below}, [row.fields[0] for row in below]
    if widths == {len(names) + 1}:
        if not any(row.fields[-1] for row in below):
            return [*names, ""]
        # An unquoted decimal comma makes every row one field wider, too.
        are_names = delimiter != "," or firsts[0] == "1" or below[0].text[0] == '"'
        return ["", *names] if are_names and len(set(firsts)) == len(firsts) else names
    if widths == {len(names) - 1} and names[0] == "#":
        return [f"# {names[1]}", *names[2:]]
    return names[:-1] if widths == {len(names) - 1} and not names[-1] else names
