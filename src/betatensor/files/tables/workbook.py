"""Tables in workbooks, under the same rules for titles, labels and values as CSV."""

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ...extras import require
from ...sparse_tensor import SparseTensor
from ..arrays.keys import choose_key
from ..faults import parsing
from .decimals import kind_of
from .header import TOP_LINES, Record, find_top
from .table import Request, Table, find_columns, loose
from .tensor import sheet_tensor

_DAY_ZERO = datetime.date(1899, 12, 30).toordinal()
_NEAR_DAYS = 3653  # A number within ten years of the dates beside it is one of them.
_FORMULA = re.compile(
    r'<c r="([A-Z]+)(\d+)"([^>]*)><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v>([^<]*)|<v ?/>|</c>)'
)


def read_workbook(path: Path, key: str | None = None, **options: Any) -> SparseTensor:
    pd, calamine = require("pandas", "excel"), require("python_calamine", "excel")
    request = Request(**options)
    with parsing("workbook"), path.open("rb") as stream:
        book = calamine.CalamineWorkbook.from_filelike(stream)
        names = [s.name for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        sheets = {name: book.get_sheet_by_name(name, load_merged_cells=True) for name in names}
        records = {name: _top_records(sheet) for name, sheet in sheets.items()}
    tables = [name for name in names if _holds_table(records[name], request)]
    tables = tables or [name for name in names if records[name]] or names[:1]
    key = choose_key(dict.fromkeys(names, "a sheet"), key, tables)
    top = find_top({",": records[key]}, request)
    stored = sheets[key].to_python(skip_empty_area=False)
    cells = np.array([list(map(_plain, row)) for row in stored], object)
    rows = [k for k in range(top.skipped, len(cells)) if any(cell != "" for cell in cells[k])]
    positions = request.positions(top.names)
    _refuse_uncomputed(path, names.index(key) + 1, top.skipped, positions)
    for position in positions:
        _refuse_serial_dates({row + 1: stored[row][position] for row in rows})
    # A merged cell labels all its rows, but its value counts once.
    index = [0] if request.index is None else request.index
    labelling = positions[: len(request.modes)] or find_columns(top.names, index, by_position=True)
    is_ods = path.suffix.lower() == ".ods"  # whose merged cells calamine does not list
    for (first, column), (last, _) in [] if is_ods else sheets[key].merged_cell_ranges:
        is_inside = top.skipped <= first < len(cells) and column < cells.shape[1]
        if is_inside and (column in labelling or kind_of(str(cells[first, column])) == "text"):
            cells[first + 1 : last + 1, column] = cells[first, column]
    columns = [pd.Series(cells[rows, position], dtype=object) for position in positions]
    names = [top.names[position] for position in positions]
    table = Table(names, columns, lambda row: f"line {rows[row] + 1}", has_header=top.has_header)
    return sheet_tensor(table, request)


def _top_records(sheet: Any) -> list[Record]:
    rows = sheet.to_python(skip_empty_area=False, nrows=TOP_LINES)
    texts = [[str(_plain(cell)) for cell in row] for row in rows]
    return [Record(row, ",".join(row), line, line) for line, row in enumerate(texts, 1)]


def _holds_table(records: list[Record], request: Request) -> bool:
    """Whether a sheet has the columns that are named, or else rows with numbers, unlike notes."""
    if request.modes:
        return any({*map(loose, request.names)} <= {*map(loose, r.fields)} for r in records)
    rows = [record.fields for record in records if sum(map(bool, record.fields)) > 1]
    return sum(kind_of(field) == "number" for row in rows for field in row) > 1


def _plain(cell: Any) -> Any:
    """A number, or else text."""
    if isinstance(cell, datetime.timedelta):  # in hours, as a spreadsheet shows it
        hours, rest = divmod(abs(cell), datetime.timedelta(hours=1))
        return f"{'-' * (cell.days < 0)}{hours}{str(rest)[1:]}"
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    if type(cell) in (int, float):
        return int(cell) if cell % 1 == 0 and abs(cell) < 2**63 else cell
    return str(cell).strip()


def _refuse_serial_dates(cells: dict[int, Any]) -> None:
    days = [c.toordinal() - _DAY_ZERO for c in cells.values() if isinstance(c, datetime.date)]
    first, last = min(days, default=np.inf) - _NEAR_DAYS, max(days, default=0) + _NEAR_DAYS
    for line, cell in cells.items():
        if type(cell) in (int, float) and first <= cell <= last:
            cause = f"line {line}: Found {cell:g} among dates, which is a date's serial number."
            raise ValueError(f"{cause} Format it as a date.")


def _refuse_uncomputed(path: Path, number: int, skipped: int, positions: list[int]) -> None:
    """Programs that cannot compute save no result or 0, which calamine passes on as data."""
    if not zipfile.is_zipfile(path):
        return
    with parsing("workbook"), zipfile.ZipFile(path) as archive:
        if (member := f"xl/worksheets/sheet{number}.xml") not in archive.namelist():
            return  # Those programs number their sheets in order.
        content, book = archive.read(member).decode(), archive.read("xl/workbook.xml")
    unsaved = ("", "0") if b'fullCalcOnLoad="1"' in book else ("",)
    for letters, line, attributes, result in _FORMULA.findall(content):
        column = sum(26**k * (ord(letter) - 64) for k, letter in enumerate(letters[::-1])) - 1
        is_read = int(line) >= skipped and column in positions
        if is_read and result in unsaved and 't="str"' not in attributes:
            cause = f"line {line}: The cell {letters}{line} holds a formula with no saved result."
            raise ValueError(f"{cause} Open the workbook in a spreadsheet and save it.")
