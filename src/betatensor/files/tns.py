"""Text tensors: FROSTT, with the headers of other programs, and the Tensor Toolbox's formats."""

import itertools
import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .cells import from_rows
from .faults import quoted, refuse_options
from .text import Chunk, text_chunks

_LARGEST_INDEX = 2**53 - 1  # Past it, indices that are parsed as floats lose digits.
BANNER = "%%matrixmarket"  # looks like a comment, and is a header
_COMMENT = re.compile(rf"^[^\S\n]*(?!{BANNER})(?:#|;|//|%).*", re.MULTILINE | re.IGNORECASE)
_KEYWORD = re.compile(r"(\w*tensor|matrix)(?:\s+indices-start-at-(zero|one))?")
_TACO = re.compile(rf"{BANNER}\s+tensor\s+coordinate\s+\w+\s+general")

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
        if max(map(float, fields)) > _LARGEST_INDEX:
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
            if np.all((indices == np.round(indices)) & (np.abs(indices) <= _LARGEST_INDEX)):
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


class TnsHeader(NamedTuple):
    """What a file declares. FROSTT files declare nothing."""

    last_line: int
    order: int
    shape: tuple[int, ...] | None = None
    entries: int | None = None
    kind: str = "sptensor"
    index_base: int | None = None


def has_header(path: Path) -> bool:
    """Whether text starts as one of the dialects that declare themselves."""
    top = [line.text.lower() for line in top_lines(path, 3)]
    if top and (_KEYWORD.fullmatch(top[0]) or _TACO.fullmatch(top[0])):
        return True
    if len(top) < 3 or not re.fullmatch(r"\d+(\s+\d+)?\n[\d\s]+", "\n".join(top[:2])):
        return False
    return int(top[0].split()[0]) == len(top[1].split()) == len(top[2].split()) - 1


def read_header(path: Path) -> TnsHeader:
    top = top_lines(path, 4)
    if not top:
        raise ValueError("The file ends before any data. Check that it is complete.")
    first, width = top[0].text.lower(), len(top[0].text.split())
    if _TACO.fullmatch(first):
        *shape, count = top[:2][-1].whole_numbers(None, "the sizes and the count of rows")
        return TnsHeader(top[1].number, len(shape), tuple(shape), count)
    if width > 2 and not first[0].isalpha() and not first.startswith(BANNER):
        return TnsHeader(0, width - 1)
    keyword = _KEYWORD.fullmatch(first)
    if keyword and keyword[1] in ("ktensor", "ttensor"):
        raise top[0].fault("which is a model, not data. Export the full tensor instead.")
    if len(top) < (4 if keyword else 2):
        raise top[-1].fault("and then the file ends. Check that it is complete.")
    if not keyword:  # The extended FROSTT format declares a count, and ParTI's does not.
        order, *counts = top[0].whole_numbers(min(width, 2), "a row of numbers, or a .tns header")
        return TnsHeader(top[1].number, order, top[1].sizes(order), max(counts, default=None))
    (order,) = top[1].whole_numbers(1, "the order")
    sizes = top[2].sizes(order)
    if keyword[1] != "sptensor":
        return TnsHeader(top[2].number, order, sizes, math.prod(sizes), keyword[1])
    (count,) = top[3].whole_numbers(1, "the count of rows")
    base = {"zero": 0, "one": 1}.get(keyword[2])
    return TnsHeader(top[3].number, order, sizes, count, index_base=base)


def read_tns(path: Path, order: str | None = None, **options: Any) -> Any:
    """Read whichever dialect the content shows."""
    header = read_header(path)
    if header.kind != "matrix":
        refuse_options("anything but a Toolbox matrix", order=order)
    if header.kind != "sptensor":
        refuse_options(f"a dense Toolbox {header.kind}", **options)
        return _read_dense(path, header, order)
    aggregate = options.pop("aggregate", None)
    for name, setting in options.items():
        if (declared := getattr(header, name)) not in (None, setting):
            raise ValueError(f"The header declares {name} {declared}. Leave the option out.")
    header = header._replace(**options)
    if header.shape is not None and len(header.shape) != header.order:
        raise ValueError(f"Rows have {header.order} indices. Give shape one length per mode.")
    return _read_sparse(path, header, aggregate)


def _read_sparse(path: Path, header: TnsHeader, aggregate: str | None) -> Any:
    base = 1 if header.index_base is None else header.index_base
    coords, values = [np.zeros((0, header.order), np.int64)], [np.zeros(0)]
    limits = np.array(header.shape or (_LARGEST_INDEX,) * header.order)
    for chunk in chunks_below(path, header.last_line):
        indices, numbers = parse(chunk, header.order)
        indices -= base
        if indices.min() < 0 or np.any(indices.max(axis=0) >= limits):
            row, mode = np.argwhere((indices < 0) | (indices >= limits))[0]
            raise next(itertools.islice(lines_of(chunk), row, None)).fault(
                f"but column {mode + 1} takes {base} to {limits[mode] - 1 + base}. Fix the row or "
                f"the shape. If this file counts from {1 - base}, set index_base to {1 - base}."
            )
        coords.append(indices)
        values.append(numbers)
    count = sum(map(len, values))
    _check_count(header, count, "rows")
    cells = np.concatenate(coords, out=np.empty((count, header.order), np.int64, order="F"))
    coords.clear()  # SparseTensor makes its own copy, and can use this memory for it.
    shape = header.shape or (cells.max(axis=0) + 1).tolist()
    return from_rows(cells, np.concatenate(values), shape, aggregate)


def _read_dense(path: Path, header: TnsHeader, order: str | None) -> Any:
    shape = header.shape or ()
    if header.kind == "matrix" and order is None and sum(length > 1 for length in shape) > 1:
        raise ValueError(
            "A Toolbox matrix does not say how its values are ordered. "
            "Set order to 'columns' if MATLAB wrote it, or to 'rows' if pyttb did."
        )
    # Each value is a row without indices.
    values = np.concatenate([[], *(parse(c, 0)[1] for c in chunks_below(path, header.last_line))])
    _check_count(header, len(values), "values")
    return values.reshape(shape, order="C" if order == "rows" else "F")


def _check_count(header: TnsHeader, found: int, unit: str) -> None:
    declared = max(found, 1) if header.entries is None else header.entries
    if found != declared:
        raise ValueError(
            f"The file ends after {found:,} {unit}, but its header calls for {declared:,}. "
            "Check that the file is complete, or fix the header."
        )
