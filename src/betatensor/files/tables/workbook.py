"""Tables in Excel workbooks, under the same rules for titles, labels and values as CSV."""

import dataclasses
import datetime
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import numpy as np

from ...checks import suggestion
from ...extras import require
from ...messages import listed
from ...sparse_tensor import SparseTensor
from ..faults import parsing
from .header import TOP_LINES, Header, Record, find_header
from .rows import Request
from .sheet import read_sheet

_DAY_ZERO = datetime.datetime(1899, 12, 30)
_NEAR_DAYS = 3653  # A number within ten years of the dates beside it is one of them.
_UNCOMPUTED = object()


def read_workbook(path: Path, key: str | None = None, **options: Any) -> SparseTensor:
    require("pandas", "excel")
    request = Request(**options)
    cells, merged = _read_cells(path, key)
    texts = np.vectorize(_as_text, [object])(cells)
    records = [
        Record([text.strip() for text in row], ",".join(row), line, line)
        for line, row in enumerate(texts[:TOP_LINES], 1)
    ]
    header = find_header({",": records}, request.names, is_data=request.header is False)
    rows = [k for k in range(header.line, len(texts)) if "".join(texts[k]).strip()]
    # A merged cell labels all its rows, but its value counts once.
    for first, last, column in merged:
        if first >= header.line - (request.header is False):
            texts[first + 1 : last, column] = texts[first, column]
            cells[first + 1 : last, column] = np.nan
    return read_sheet(_Worksheet(header, cells, texts, rows), request)


@dataclasses.dataclass
class _Worksheet:
    header: Header
    cells: Any
    texts: Any
    rows: list[int]  # those below the header that hold anything

    def with_top_row(self) -> "_Worksheet":
        return dataclasses.replace(self, rows=[self.header.line - 1, *self.rows])

    def stored_numbers(self, rows: Any, columns: Any) -> Any:
        cells = self.cells[np.array(self.rows, int)[rows], columns]
        is_text = np.array([type(cell) not in (int, float) for cell in cells], bool)
        return np.ma.masked_array(np.where(is_text, 0, cells).astype(float), is_text, shrink=False)

    def locate(self, rows: Sequence[int]) -> str:
        return f"line {listed(self.rows[row] + 1 for row in rows)}"

    def batches(self, positions: Sequence[int]) -> Iterator[list[Any]]:
        arrow = require("pyarrow", "excel")
        top = self.header.line - 1
        _check_cells({(top, column): self.cells[top, column] for column in positions})
        for column in positions:
            _check_cells({(row, column): self.cells[row, column] for row in self.rows})
        if self.rows:
            yield [arrow.array(self.texts[self.rows, column], "string") for column in positions]


def _check_cells(cells: dict[tuple[int, int], Any]) -> None:
    """Refuse what a row or column would otherwise give wrongly, in silence."""
    days = [(c - _DAY_ZERO).days for c in cells.values() if isinstance(c, datetime.datetime)]
    first, last = min(days, default=np.inf) - _NEAR_DAYS, max(days, default=0) + _NEAR_DAYS
    for (row, column), cell in cells.items():
        if cell is _UNCOMPUTED:
            fault = "a formula with no saved result. Open the workbook in a spreadsheet and save it"
        elif type(cell) in (int, float) and first <= cell <= last:
            fault = f"{cell} among dates, which is a date's serial number. Format it as a date"
        else:
            continue
        letter = require("openpyxl.utils", "excel").get_column_letter(column + 1)
        raise ValueError(f"line {row + 1}: The cell {letter}{row + 1} holds {fault}.")


def _read_cells(path: Path, key: str | None) -> tuple[Any, list[tuple[int, int, int]]]:
    """The sheet as an array of objects, and the first row, end and column of each merged cell."""
    openpyxl = require("openpyxl", "excel")
    with path.open("rb") as stream, catch_warnings():
        filterwarnings("ignore", module="openpyxl")  # about styles and other features it drops
        with parsing("workbook"):
            formulas = openpyxl.load_workbook(stream, keep_links=False)
        sheet = _choose_sheet({sheet.title: sheet for sheet in formulas.worksheets}, key)
        found = [cell for row in sheet.iter_rows() for cell in row if cell.value is not None]
        height, width = (max((getattr(c, n) for c in found), default=1) for n in ("row", "column"))
        cells = np.full((height, width), None, object)
        for cell in found:
            cells[cell.row - 1, cell.column - 1] = None if cell.data_type == "e" else cell.value
        if computed := [(cell.row, cell.column) for cell in found if cell.data_type == "f"]:
            with parsing("workbook"), zipfile.ZipFile(stream) as archive:
                # Programs that cannot compute save nothing or 0, and ask for a calculation.
                is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
                results = openpyxl.load_workbook(stream, data_only=True, keep_links=False)
            for row, column in computed:
                cells[row - 1, column - 1] = _result(
                    results[sheet.title].cell(row, column), is_stale
                )
    merged = [(r.min_row - 1, r.max_row, r.min_col - 1) for r in sheet.merged_cells.ranges]
    return cells, [block for block in merged if block[0] < height and block[2] < width]


def _result(cell: Any, is_stale: bool) -> Any:
    if cell.data_type == "n" and (cell.value is None or (is_stale and cell.value == 0)):
        return _UNCOMPUTED
    return None if cell.data_type == "e" else cell.value


def _choose_sheet(sheets: dict[str, Any], key: str | None) -> Any:
    if key is None:
        filled = [name for name, sheet in sheets.items() if any(map(any, sheet.values))]
        if len(filled := filled or list(sheets)[:1]) != 1:
            raise ValueError(f"Set key to the sheet to read: {listed(map(repr, filled))}.")
        key = filled[0]
    if key not in sheets:
        raise ValueError(
            f"No sheet is named {key!r}. Set key to one of {listed(map(repr, sheets))}."
            + suggestion(key, sheets)
        )
    return sheets[key]


def _as_text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(cell, datetime.timedelta):  # in hours, as a spreadsheet shows it
        hours, rest = divmod(abs(cell), datetime.timedelta(hours=1))
        return f"{'-' * (cell.days < 0)}{hours}{str(rest)[1:]}"
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return "" if cell is None else "=" if cell is _UNCOMPUTED else str(cell)
