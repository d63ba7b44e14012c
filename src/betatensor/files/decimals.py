"""Numbers as spreadsheets write them: with either decimal mark, and grouped in thousands."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extras import require
from .faults import quoted
from .table import Locate

_OTHER_MARK = {".": ",", ",": "."}
_GROUPING = " '’\u00a0\u202f"


def parse_numbers(
    texts: Any, marks: str, name: str, locate: Locate
) -> tuple[NDArray[np.float64], str | None]:
    """Parse an Arrow column whose decimal mark is among `marks`.

    Return the numbers, with NaN for empty entries, and the mark if the column shows it.
    """
    compute = require("pyarrow.compute", "tables")
    texts = compute.replace_substring(compute.utf8_trim_whitespace(texts), "−", "-")
    misfits = {
        mark: np.flatnonzero(~compute.match_substring_regex(texts, _pattern(mark)).to_numpy())
        for mark in marks
    }
    readings = {mark: _convert(texts, mark) for mark in marks if not misfits[mark].size}
    if not readings:
        rows = min(misfits.values(), key=len).tolist()
        more = f", nor are {len(rows) - 1:,} more" if len(rows) > 1 else ""
        raise ValueError(
            f"{locate(rows[:1])}: Found {quoted(texts[rows[0]].as_py())} under {name!r}, which is "
            f"not a number{more}. Write values without units and with one decimal mark, or "
            "remove such rows."
        )
    (mark, numbers), *others = readings.items()
    if not others:
        return numbers, mark
    differing = np.flatnonzero((numbers != others[0][1]) & ~np.isnan(numbers)).tolist()
    if differing:
        raise ValueError(
            f"{locate(differing[:1])}: The mark in {quoted(texts[differing[0]].as_py())} may be "
            "a decimal mark or group thousands. Set decimal to '.' or ','."
        )
    return numbers, None


def _pattern(mark: str) -> str:
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_GROUPING}]\d{{3}})+"
    return rf"^([+-]?((\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?)?$"


def _convert(texts: Any, mark: str) -> NDArray[np.float64]:
    compute = require("pyarrow.compute", "tables")
    digits = compute.replace_substring_regex(texts, f"[{_OTHER_MARK[mark]}{_GROUPING}]", "")
    digits = compute.replace_substring(digits, ",", ".")
    return compute.if_else(compute.equal(digits, ""), "nan", digits).cast("float64").to_numpy()
