"""Tables in CSV and TSV. Arrow parses the rows, and Python's slow parser explains a fault."""

import csv
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from ...messages import counted, listed
from ...sparse_tensor import SparseTensor
from ..text import text_blocks
from .decimals import holds
from .header import DELIMITERS, TOP_LINES, Header, find_header, records_of
from .rows import Request
from .sheet import read_sheet

_BLOCK_BYTES = 4 << 20
_QUOTED = re.compile(r'"[^"\n]*"')
_PADDING = re.compile(rf"({_QUOTED.pattern})|^ +| +$|( ) +")


def read_delimited(path: Path, encoding: str | None = None, **options: Any) -> SparseTensor:
    require("pandas", "tables")
    request = Request(**options)
    top = list(itertools.islice(_lines(text_blocks(path, encoding)), TOP_LINES))
    # A delimiter that is not there splits nothing, and the comma stands for all such.
    present = [d for d in DELIMITERS if d == "," or any(d in line for line in top)]
    records = {delimiter: records_of(top, delimiter) for delimiter in present}
    is_lined_up = " " in records and _is_lined_up(top)
    if is_lined_up:
        records[" "] = records_of(list(map(_single_spaced, top)), " ")
    header = find_header(records, request.names, is_data=request.header is False)
    is_lined_up &= header.delimiter == " "
    return read_sheet(_TextSheet(header, path, encoding, header.last_line, is_lined_up), request)


def _is_lined_up(lines: list[str]) -> bool:
    """Whether runs of spaces are padding. Empty entries would leave rows with unlike counts."""
    rows = [_QUOTED.sub("x", line).rstrip("\n").split(" ") for line in lines if line.strip()]
    if not any("" in row for row in rows[len(rows) // 2 :]):
        return False
    alike = [row for row in rows if len(row) == len(rows[-1]) and bool(row[0]) == bool(rows[-1][0])]
    return len({row.count("") for row in alike}) == 1


def _single_spaced(line: str) -> str:
    return _PADDING.sub(r"\1\2", line)


@dataclasses.dataclass
class _TextSheet:
    """A way to the text, which is too large to keep for the sake of a message."""

    header: Header
    path: Path
    encoding: str | None
    skipped: int  # the lines above the first row
    is_lined_up: bool

    def with_top_row(self) -> "_TextSheet":
        return dataclasses.replace(self, skipped=self.header.line - 1)

    def stored_numbers(self, rows: Any, columns: Any) -> None:
        return None

    def locate(self, rows: Sequence[int]) -> str:
        lines = [line for line, _, _ in itertools.islice(self._rows(), max(rows) + 1)]
        return f"line {listed(lines[row] for row in rows)}"

    def batches(self, positions: Sequence[int]) -> Iterator[list[Any]]:
        arrow, compute = require("pyarrow", "tables"), require("pyarrow.compute", "tables")
        content, start = bytearray(), 0
        for block in self._blocks():
            content += block.encode()
        for _ in range(self.skipped):
            start = content.find(b"\n", start) + 1 or len(content)
        has_quotes = content.find(b'"', start) >= 0
        has_padded_quotes = has_quotes and content.find(b' "', start) >= 0
        doubtful = False
        try:
            for batch in _parsed(self.header, arrow.py_buffer(content)[start:], has_quotes):
                columns = batch.columns
                # Arrow lets a stray quotation mark swallow the rows after it.
                doubtful |= has_quotes and holds(columns, "\n")
                if has_padded_quotes:  # It sees no quotation after a space, as in `1, "a"`.
                    pattern = r'^ +"([^"]*)" *$'
                    columns = [compute.replace_substring_regex(c, pattern, r"\1") for c in columns]
                doubtful |= self.header.ends_in_delimiter and _filled(columns[-1:]).any()
                wanted, filled = [columns[position] for position in positions], _filled(columns)
                if not filled.all():
                    mask = arrow.array(filled)
                    wanted = [column.filter(mask) for column in wanted]
                if filled.any():
                    yield wanted
        except arrow.ArrowInvalid as error:
            self._check_rows()
            raise ValueError(f"The table cannot be parsed ({error}). Save it again.") from error
        if doubtful:
            self._check_rows()

    def _blocks(self) -> Iterator[str]:
        blocks = text_blocks(self.path, self.encoding)
        return map(_single_spaced, _lines(blocks)) if self.is_lined_up else blocks

    def _rows(self) -> Iterator[tuple[int, list[str], list[str]]]:
        """The line, fields and raw lines of each row that holds anything."""
        below = itertools.islice(_lines(self._blocks()), self.skipped, None)
        lines, raw_lines = itertools.tee(below)
        reader = csv.reader(lines, delimiter=self.header.delimiter, strict=True)
        line = self.skipped + 1
        try:
            for fields in reader:
                following = self.skipped + reader.line_num + 1
                raw = list(itertools.islice(raw_lines, following - line))
                if "".join(fields).strip():
                    yield line, fields, raw
                line = following
        except csv.Error as error:
            raise ValueError(
                f"line {line}: A quotation mark is unmatched ({error}). "
                "Close it, and double any that is part of the text."
            ) from None

    def _check_rows(self) -> None:
        """Refuse the first row that is badly quoted, or not as wide as the header."""
        header = self.header
        width = len(header.columns) + header.ends_in_delimiter
        for line, fields, raw in self._rows():
            if len(raw) > 1 and _are_whole_rows(raw, header.delimiter, width):
                raise ValueError(
                    f"line {line}: A quotation mark joins the rows up to line "
                    f"{line + len(raw) - 1} into one. Remove the stray marks, or quote each "
                    "entry that has one and double the mark."
                )
            if len(fields) != width or (header.ends_in_delimiter and fields[-1].strip()):
                ending = (
                    " and the first rows end in a delimiter" if header.ends_in_delimiter else ""
                )
                raise ValueError(
                    f"line {line}: Found {counted(len(fields), 'column')}, but the header on line "
                    f"{header.line} has {len(header.columns)}{ending}. Fix or remove the row, "
                    f"and quote entries that contain {header.delimiter!r}."
                )


def _lines(blocks: Iterator[str]) -> Iterator[str]:
    """The lines with their ends, from pieces of text that may end anywhere."""
    rest = ""
    for block in blocks:
        *whole, rest = (rest + block).split("\n")
        yield from (line + "\n" for line in whole)
    if rest:
        yield rest


def _are_whole_rows(lines: list[str], delimiter: str, width: int) -> bool:
    """Whether each line would be a row but for the quotation marks. Prose has ", "."""
    if delimiter in ",;" and f"{delimiter} " in "".join(lines[1:]):
        return False
    return all(line.count(delimiter) == width - 1 for line in lines if line.strip())


def _parsed(header: Header, body: Any, has_quotes: bool) -> Any:
    arrow, parser = require("pyarrow", "tables"), require("pyarrow.csv", "tables")
    names = [str(position) for position in range(len(header.columns) + header.ends_in_delimiter)]

    def skip_if_blank(row: Any) -> str:
        return "error" if row.text.replace(header.delimiter, "").strip() else "skip"

    if not body.size:
        return []
    # The work is per column and block, so a wide table takes larger blocks.
    block_size = min(max(_BLOCK_BYTES, len(names) << 11), 1 << 28)
    return parser.open_csv(
        body,
        parser.ReadOptions(column_names=names, use_threads=False, block_size=block_size),
        parser.ParseOptions(
            delimiter=header.delimiter,
            newlines_in_values=has_quotes,
            invalid_row_handler=skip_if_blank,
        ),
        parser.ConvertOptions(column_types=dict.fromkeys(names, arrow.string())),
    )


def _filled(columns: list[Any]) -> Any:
    """For each row, whether it holds anything. The first column mostly settles it."""
    compute = require("pyarrow.compute", "tables")
    filled = np.zeros(len(columns[0]), bool)
    for column in columns:
        is_blank = compute.utf8_is_space(column).to_numpy(zero_copy_only=False)
        filled |= ~is_blank & (compute.binary_length(column).to_numpy() > 0)
        if filled.all():
            break
    return filled
