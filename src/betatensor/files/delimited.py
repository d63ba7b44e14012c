"""Long tables in CSV and TSV, as programs and spreadsheets save them."""

import csv
import functools
import io
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..extras import require
from ..sparse_tensor import SparseTensor
from .columns import find_columns, loose, no_modes_fault, wanted_columns
from .decimals import parse_numbers
from .faults import listed, parsing
from .table import tensor_from_columns
from .text import read_text

_DELIMITERS = ",\t;|"
_HEADER_WITHIN_LINES = 100


class _Sheet(NamedTuple):
    """A header and the text below it."""

    columns: list[str]
    delimiter: str
    header_line: int
    body: str

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows that hold anything, with their lines. This is slow, and locates faults."""
        reader = csv.reader(io.StringIO(self.body), delimiter=self.delimiter, strict=True)
        line = self.header_line + 1
        try:
            for fields in reader:
                if "".join(fields).strip():
                    yield line, fields
                line = self.header_line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"line {line}: A quotation mark is unmatched ({error}). "
                "Close it, and double any that is part of the text."
            ) from None

    def locate(self, positions: Sequence[int]) -> str:
        """The lines of the rows at `positions`."""
        lines = [line for line, _ in itertools.islice(self.rows(), max(positions) + 1)]
        return f"line {listed(lines[position] for position in positions)}"

    def check_rows(self) -> None:
        """Refuse the first row that is badly quoted, or not as wide as the header."""
        for line, fields in self.rows():
            if len(fields) != len(self.columns):
                raise ValueError(
                    f"line {line}: Found {len(fields)} fields, but the header on line "
                    f"{self.header_line} has {len(self.columns)}. Mend or remove the row, and "
                    f"quote entries that contain {self.delimiter!r}."
                )


def read_delimited(
    path: Path,
    modes: Sequence[str] | None = None,
    value: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> SparseTensor:
    """Read every entry as text, so that no label is taken for a number or a missing value."""
    pd = require("pandas", "tables")
    names = [] if modes is None else wanted_columns(modes, value)
    sheet = _find_header(read_text(path, encoding), names)
    if modes is None:
        raise no_modes_fault(sheet.columns)
    positions = find_columns(sheet.columns, names)
    table = _parse_body(sheet)
    _refuse_second_header(sheet, table, positions)
    values = None
    if value is not None:
        texts = table.column(positions.pop())
        numbers, decimal = _parse_values(sheet, texts, value, decimal)
        values = pd.Series(numbers, name=value)
    columns = {str(n): table.column(p).to_pandas() for n, p in zip(names, positions, strict=False)}
    return tensor_from_columns(columns, values, sheet.locate, decimal or ".")


def _find_header(text: str, names: list[str]) -> _Sheet:
    """Take the first line and delimiter that show the most of `names`, or else the widest."""
    wanted = {loose(name) for name in names}
    lines = text.split("\n", _HEADER_WITHIN_LINES)[:_HEADER_WITHIN_LINES]
    best, best_score = None, (0, 0)
    for (number, line), delimiter in itertools.product(enumerate(lines, 1), _DELIMITERS):
        with parsing("table"):
            fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        shown = len(wanted & set(map(loose, fields)))
        score = (shown, 0 if shown else sum(bool(field.strip()) for field in fields))
        if score > best_score:
            best, best_score = (number, delimiter, fields), score
    if best is None:
        raise ValueError("The table is empty. It needs a header that names the columns.")
    number, delimiter, fields = best
    start = sum(len(line) + 1 for line in lines[:number])
    return _Sheet([field.strip() for field in fields], delimiter, number, text[start:])


def _parse_body(sheet: _Sheet) -> Any:
    """An Arrow table of text, with the same rows as `sheet.rows()`."""
    arrow, parser = require("pyarrow", "tables"), require("pyarrow.csv", "tables")
    compute = require("pyarrow.compute", "tables")
    names = [str(position) for position in range(len(sheet.columns))]

    def skip_if_blank(row: Any) -> str:
        return "error" if row.text.replace(sheet.delimiter, "").strip() else "skip"

    try:
        table = parser.read_csv(
            arrow.py_buffer((sheet.body + "\n").encode()),
            parser.ReadOptions(column_names=names, use_threads=False),
            parser.ParseOptions(
                delimiter=sheet.delimiter,
                newlines_in_values=True,
                invalid_row_handler=skip_if_blank,
            ),
            parser.ConvertOptions(column_types=dict.fromkeys(names, arrow.string())),
        )
    except arrow.ArrowInvalid as error:
        sheet.check_rows()
        raise ValueError(f"The table cannot be parsed ({error}). Save it again.") from error
    if '"' in sheet.body:
        # Arrow lets an unclosed quotation swallow the rows after it.
        if any(compute.any(compute.match_substring(c, "\n")).as_py() for c in table.columns):
            sheet.check_rows()
        table = arrow.table([_unquote_padded(column) for column in table.columns], names)
    filled = (compute.not_equal(compute.utf8_trim_whitespace(c), "") for c in table.columns)
    return table.filter(functools.reduce(compute.or_, filled))


def _unquote_padded(column: Any) -> Any:
    """Arrow sees no quotation that starts after a space, as in `1, "a"`."""
    compute = require("pyarrow.compute", "tables")
    return compute.replace_substring_regex(column, r'^ +"([^"]*)" *$', r"\1")


def _refuse_second_header(sheet: _Sheet, table: Any, positions: list[int]) -> None:
    """Files that were joined end to end repeat their header, which would count as an event."""
    compute = require("pyarrow.compute", "tables")
    trimmed = {p: compute.utf8_trim(table.column(p), " \ufeff") for p in positions}
    same = [compute.equal(trimmed[p], sheet.columns[p]).to_numpy() for p in positions]
    rows = np.flatnonzero(np.logical_and.reduce(same)).tolist()
    if rows:
        raise ValueError(f"{sheet.locate(rows[:5])}: The header is repeated. Remove such rows.")


def _parse_values(
    sheet: _Sheet, texts: Any, name: str, decimal: str | None
) -> tuple[Any, str | None]:
    compute = require("pyarrow.compute", "tables")
    marks = decimal or ".,"
    # Where commas separate the fields and no value has one, a point is a decimal point.
    has_comma = compute.any(compute.match_substring(texts, ",")).as_py()
    if decimal is None and sheet.delimiter == "," and not has_comma:
        marks = "."
    return parse_numbers(texts, marks, name, sheet.locate)
