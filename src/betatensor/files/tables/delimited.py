"""Tables in CSV and TSV. Arrow parses the rows, and Python's slow parser explains a fault."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from ...messages import counted
from ...sparse_tensor import SparseTensor
from ..text import text_chunks, text_lines
from .decimals import holds
from .header import TOP_LINES, Record, TableTop, find_top
from .table import Request, Table
from .tensor import sheet_tensor

_BLOCK_BYTES = 4 << 20
_PADDING = re.compile(r'("[^"\n]*")|^ +| +$|( ) +', re.MULTILINE)


def read_delimited(path: Path, encoding: str | None = None, **options: Any) -> SparseTensor:
    pd, request = require("pandas", "tables"), Request(**options)
    lines = list(itertools.islice(text_lines(path, encoding), TOP_LINES))
    # A delimiter that is not there splits nothing, and the comma stands for all such.
    present = [d for d in ",\t;| " if d == "," or any(d in line for line in lines)]
    top = find_top({d: _records([_unpadded(x, d) for x in lines], d) for d in present}, request)

    def rows() -> Iterator[Record]:  # The text is too large to keep for the sake of a message.
        return _checked_rows((_unpadded(x, top.delimiter) for x in text_lines(path, encoding)), top)

    def locate(row: int) -> str:
        return f"line {next(itertools.islice(rows(), row, None)).line}"

    positions, content = request.positions(top.names), bytearray()
    for first_line, text in text_chunks(path, encoding):
        below = text.split("\n", max(top.skipped + 1 - first_line, 0))[-1]
        content += _unpadded(below, top.delimiter).encode()
    texts = _columns(content, top, positions, rows)
    columns = [pd.Series(pd.arrays.ArrowExtensionArray(texts.pop(0))) for _ in positions]
    del content
    names = [top.names[position] for position in positions]
    return sheet_tensor(Table(names, columns, locate, top.delimiter, top.has_header), request)


def _unpadded(text: str, delimiter: str) -> str:
    """Spaces may line the columns up."""
    is_padded = delimiter == " " and any(gap in f"\n{text}" for gap in ("  ", "\n ", " \n"))
    return _PADDING.sub(r"\1\2", text) if is_padded else text


def _records(lines: list[str], delimiter: str) -> list[Record]:
    """The record that starts on each line, since a title may leave a quotation open."""
    records = []
    for start, text in enumerate(lines):
        reader = csv.reader(lines[start:], delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            fields = list(map(str.strip, next(reader)))
            records.append(Record(fields, text, start + 1, start + reader.line_num))
    return records


def _columns(
    content: bytearray, top: TableTop, positions: list[int], rows: Callable[[], Iterator[Record]]
) -> list[Any]:
    """As Arrow text, so that no label is taken for a number or a missing value."""
    arrow, parser = require("pyarrow", "tables"), require("pyarrow.csv", "tables")
    compute = require("pyarrow.compute", "tables")
    names, has_quotes = list(map(str, range(len(top.names)))), b'"' in content

    def skip_if_blank(row: Any) -> str:
        return "error" if row.text.replace(top.delimiter, "").strip() else "skip"

    # The work is per column and block, so a wide table takes larger blocks.
    block_size = min(max(_BLOCK_BYTES, len(names) << 13), 1 << 28)
    reading = parser.ReadOptions(column_names=names, use_threads=False, block_size=block_size)
    parsing = parser.ParseOptions(
        delimiter=top.delimiter, newlines_in_values=has_quotes, invalid_row_handler=skip_if_blank
    )
    types = parser.ConvertOptions(column_types=dict.fromkeys(names, arrow.string()))
    batches, is_doubtful, has_padded_quotes = [], False, has_quotes and b' "' in content
    try:
        for batch in parser.open_csv(arrow.py_buffer(content), reading, parsing, types):
            columns, is_blank = batch.columns, np.ones(len(batch), bool)
            # Arrow lets a stray quotation mark swallow the rows after it.
            is_doubtful |= has_quotes and holds(columns, "\n")
            is_doubtful |= top.ends_in_delimiter and holds(columns[-1:], "0123456789")
            if has_padded_quotes:  # It sees no quotation after a space, as in `1, "a"`.
                pattern = r'^ +"([^"]*)" *$'
                columns = [compute.replace_substring_regex(c, pattern, r"\1") for c in columns]
            for column in (c for c in columns if is_blank.any()):  # The first mostly settles it.
                is_blank &= np.asarray(compute.equal(compute.utf8_ltrim_whitespace(column), ""))
            wanted = [columns[position] for position in positions]
            kept = arrow.array(~is_blank)
            batches.append([c.filter(kept) for c in wanted] if is_blank.any() else wanted)
    except arrow.ArrowInvalid as error:
        all(rows())
        raise ValueError(f"The table cannot be parsed ({error}). Save it again.") from error
    if is_doubtful:
        all(rows())
    return [arrow.chunked_array(chunks) for chunks in zip(*batches, strict=True)]


def _checked_rows(lines: Iterator[str], top: TableTop) -> Iterator[Record]:
    """The rows that hold anything, up to one that is badly quoted or not as wide as the header."""
    lines, raw_lines = itertools.tee(itertools.islice(lines, top.skipped, None))
    reader = csv.reader(lines, delimiter=top.delimiter, strict=True)
    line, width, delimiter = top.skipped + 1, len(top.names), top.delimiter
    try:
        for fields in reader:
            last_line = top.skipped + reader.line_num
            raw = list(itertools.islice(raw_lines, last_line + 1 - line))
            are_rows = all(text.count(delimiter) == width - 1 for text in raw if text.strip())
            is_prose = re.search("[,;] ", "".join(raw[1:]))
            if len(raw) > 1 and are_rows and not is_prose:
                raise csv.Error(f"it joins the rows up to line {last_line}")
            if "".join(fields).strip():
                if len(fields) != width or (top.ends_in_delimiter and fields[-1].strip()):
                    raise ValueError(
                        f"line {line}: Found {counted(len(fields), 'column')}, but the table has "
                        f"{width - top.ends_in_delimiter}. Fix it, and quote any {delimiter!r}."
                    )
                yield Record(fields, raw[0], line, last_line)
            line = last_line + 1
    except csv.Error as error:
        cause = f"line {line}: A quotation mark is unmatched ({error})."
        raise ValueError(f"{cause} Close it, and double any that is part of the text.") from None
