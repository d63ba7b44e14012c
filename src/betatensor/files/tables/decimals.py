"""Numbers as spreadsheets write them: with either decimal mark, and grouped in thousands."""

import numbers
import re
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...extras import require
from ..faults import quoted
from .table import Table

# What spreadsheets, R, pandas, databases and SAS write where there is no value.
NO_VALUE = (
    "", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", r"\N",
)  # fmt: skip
_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '’\u00a0\u202f"


def _pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_GROUPING}]\d{{3}})+"
    return rf"[+\-−]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][+\-−]?\d+)?"


# Infinity is refused as a value, but it must not turn a column of values into labels.
NUMBER = re.compile(rf"{_pattern('.')}|{_pattern(',')}|[+-]?(?i:inf|infinity)", re.ASCII)


def kind_of(entry: str) -> str:
    return "empty" if entry in NO_VALUE else "number" if NUMBER.fullmatch(entry) else "text"


def holds(chunks: list[Any], characters: str) -> bool:
    """Whether any Arrow text has one of these. The bytes show it far sooner than a kernel."""
    contents = (bytes(chunk.buffers()[2] or b"") for chunk in chunks)
    return any(byte in content for content in contents for byte in characters.encode())


def shown_mark(table: Table, positions: list[int]) -> str | None:
    """The decimal mark of the first value that can have only one. None if none has any."""
    columns = [_texts(table.columns[k]) for k in positions if not is_numeric(table.columns[k])]
    # Where commas separate the fields and no value has one, a point is a decimal point.
    marks = "," if table.delimiter in ", " else ".,"
    if not any(holds(texts.chunks, marks) for texts in columns):
        return None
    for chunk in (chunk for texts in columns for chunk in texts.chunks):
        if holds([chunk], ".,"):
            with_point, with_comma = (_fits(_tidy(chunk), mark) for mark in ".,")
            if (telling := with_point != with_comma).any():
                return "." if with_point[telling.argmax()] else ","
    for texts in columns:
        for row, text in enumerate(texts.to_pylist()):
            if re.search(r"\d[.,]", text) and NUMBER.fullmatch(text.strip()):
                cause = f"The mark in {quoted(text)} may be a decimal mark or group thousands."
                raise table.fault(row, f"{cause} Set decimal to '.' or ','.")
    return None


def is_numeric(column: Any) -> bool:
    return column.dtype.kind in "biufc"


def numbers_of(table: Table, position: int, mark: str, remedy: str = "") -> NDArray[Any]:
    """A column of values, with NaN where there is none."""
    column = table.columns[position]
    if is_numeric(column):
        is_masked = not isinstance(column.dtype, np.dtype) and column.hasnans
        return column.to_numpy(float, na_value=np.nan) if is_masked else column.to_numpy()
    texts = _texts(column)
    parts = [_parsed(chunk, mark) for chunk in texts.chunks]  # Each step copies the text.
    if any(part is None for part in parts):
        first, *others = np.flatnonzero(~_fits(_tidy(texts), mark)).tolist()
        more = f", nor are {len(others):,} more" if others else ""
        found = f"{quoted(texts[first].as_py())} under {table.title(position)}"
        advice = "Write values without units and with one decimal mark, and NA for none."
        raise table.fault(first, f"{found} is not a number{more}. {advice}{remedy}")
    return np.concatenate(parts)


def _texts(column: Any) -> Any:
    arrow = require("pyarrow", "tables")
    if getattr(column.dtype, "pyarrow_dtype", None) == arrow.string():
        texts = column.array.__arrow_array__()
        return texts.fill_null("") if texts.null_count else texts
    entries = column.astype(object).where(column.notna(), "")
    return arrow.chunked_array([list(map(_spelt, entries))], arrow.string())


def _spelt(entry: Any) -> str:
    """A stored number is spelt without a mark, so that it reads the same whichever the text has."""
    if not isinstance(entry, numbers.Real | Decimal) or not np.isfinite(float(entry)):
        return str(entry)
    digits, exponent = f"{float(entry):.16e}".split("e")
    return f"{digits.replace('.', '')}e{int(exponent) - 16}"


def _parsed(texts: Any, mark: str) -> Any:
    """The numbers, or None if some entry is not one with this decimal mark."""
    # Plain numbers need no pattern, which is ten times slower. Arrow would also take inf.
    for has_gaps in (False, True):
        plain = _without_gaps(texts) if has_gaps else texts
        if not holds([plain], f"{_OTHER_MARK[mark]}nN"):
            with suppress(ValueError):
                return _cast(plain, mark)
    if not _fits(tidy := _tidy(texts), mark).all():
        return None
    compute, grouping = require("pyarrow.compute", "tables"), f"[{_OTHER_MARK[mark]}{_GROUPING}]"
    return _cast(compute.replace_substring_regex(tidy, grouping, ""), mark)


def _cast(digits: Any, mark: str) -> NDArray[np.float64]:
    if mark == "," and holds([digits], ","):
        digits = require("pyarrow.compute", "tables").replace_substring(digits, ",", ".")
    return digits.cast("float64").to_numpy(zero_copy_only=False)


def _tidy(texts: Any) -> Any:
    compute = require("pyarrow.compute", "tables")
    return _without_gaps(compute.replace_substring(compute.utf8_trim_whitespace(texts), "−", "-"))


def _without_gaps(texts: Any) -> Any:
    """Null where there is no value."""
    arrow, compute = require("pyarrow", "tables"), require("pyarrow.compute", "tables")
    return compute.if_else(compute.is_in(texts, arrow.array(NO_VALUE)), None, texts)


def _fits(tidy: Any, mark: str) -> NDArray[np.bool_]:
    fits = require("pyarrow.compute", "tables").match_substring_regex(tidy, f"^{_pattern(mark)}$")
    return np.asarray(fits.fill_null(True))
