"""The lines of a .tns file: one by one for the header, in bulk for the numbers."""

import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..faults import quoted
from ..text import Chunk, text_chunks

LARGEST_INDEX = 2**53 - 1  # Past it, indices that are parsed as floats lose digits.
BANNER = "%%matrixmarket"  # looks like a comment, and is a header
_COMMENT = re.compile(rf"^[^\S\n]*(?!{BANNER})(?:#|;|//|%).*", re.MULTILINE | re.IGNORECASE)

Cells = tuple[NDArray[np.int64], NDArray[np.float64]]


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    number: int
    text: str

    def fault(self, complaint: str) -> ValueError:
        return ValueError(f"line {self.number}: Found {quoted(self.text)}, {complaint}")

    def whole_numbers(self, count: int | None, expected: str) -> tuple[int, ...]:
        fields = self.text.split()
        if count not in (None, len(fields)) or not all(f.isdecimal() for f in fields):
            raise self.fault(f"but expected {expected}. For a table, use the ending .csv.")
        if max(map(float, fields)) > LARGEST_INDEX:
            raise self.fault("an impossible size. Fix the header: sizes must be below 2**53.")
        return tuple(map(int, fields))

    def sizes(self, order: int) -> tuple[int, ...]:
        return self.whole_numbers(order, f"the {order} sizes that the declared order calls for")


def chunks_below(path: Path, line: int) -> Iterator[Chunk]:
    """What follows a line, with comments blanked so that lines keep their numbers."""
    # The data are ASCII, so a comment may be in any code page.
    for first_line, whole in text_chunks(path, errors="replace"):
        skipped = max(line + 1 - first_line, 0)
        text = whole.split("\n", skipped)[-1]
        if any(start in text for start in "#;/%"):
            text = _COMMENT.sub("", text)
        if text and not text.isspace():
            yield Chunk(first_line + skipped, text)


def lines_of(chunk: Chunk) -> Iterator[Line]:
    """This is slow, and serves for headers and to locate faults."""
    numbered = enumerate(chunk.text.split("\n"), chunk.first_line)
    return (Line(number, text.strip()) for number, text in numbered if text.strip())


def top_lines(path: Path, count: int) -> list[Line]:
    lines = (line for chunk in chunks_below(path, 0) for line in lines_of(chunk))
    return list(itertools.islice(lines, count))


def parse(chunk: Chunk, order: int) -> Cells:
    """The indices, as written, and the value of each row."""
    if cells := (order and _parse_with_arrow(chunk.text, order)) or _parse(chunk.text, order):
        return cells
    line = next(line for line in lines_of(chunk) if not _parse(line.text, order))
    raise line.fault(
        f"but a row needs {order} indices and a value: whole numbers below 2**53, and a number "
        "with a decimal point, separated by spaces. Fix it, or check that the file is complete."
    )


def _parse(text: str, order: int) -> Cells | None:
    lines = text.split("\n" if order else None)  # Values alone may share a line.
    # Integers parse three times as fast, but numpy.savetxt writes an index as 1.0e+00.
    for index_type in (np.int64, np.float64):
        # Older NumPy truncates the index 1.5, with only a warning.
        with suppress(ValueError, Warning), warnings.catch_warnings(action="error"):
            row_type = [("indices", index_type, (order,)), ("value", float)]
            rows = np.loadtxt(lines, row_type, comments=None, ndmin=1)
            indices = rows["indices"]
            if np.all((indices == np.round(indices)) & (np.abs(indices) <= LARGEST_INDEX)):
                return indices.astype(np.int64, order="F"), rows["value"].copy()
    return None


def _parse_with_arrow(text: str, order: int) -> Cells | None:
    """Where it is installed and rows are evenly spaced, Arrow halves the time of a whole read."""
    try:
        import pyarrow as arrow
        from pyarrow import csv
    except ImportError:
        return None
    types = {**{str(mode): arrow.int64() for mode in range(order)}, "value": arrow.float64()}
    try:
        table = csv.read_csv(
            arrow.py_buffer(text.encode()),
            csv.ReadOptions(column_names=list(types), block_size=2**19),
            csv.ParseOptions(delimiter="\t" if "\t" in text else " ", quote_char=False),
            csv.ConvertOptions(column_types=types, null_values=[]),
        )
    except arrow.ArrowInvalid:
        return None
    *indices, values = (np.from_dlpack(column.combine_chunks()) for column in table.columns)
    return np.array(indices).T, values.astype(np.float64, copy=False)
