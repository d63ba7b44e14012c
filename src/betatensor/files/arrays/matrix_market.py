"""Matrix Market files, parsed by SciPy."""

import io
import re
from pathlib import Path
from typing import Any

import scipy
from numpy.typing import NDArray

from ...sparse_tensor import SparseTensor
from ..cells import from_scipy
from ..faults import DAMAGED, parsing, refuse_options
from ..text import open_text
from ..tns.lines import BANNER, Chunk, Line, LineReader

_KIND = "Matrix Market file"
_WHOLE = r"[+-]?\d++"
_REAL = r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "integer": [_WHOLE],
    "unsigned-integer": [_WHOLE],
    "complex": [_REAL, _REAL],
    "pattern": [],
}


def read_matrix_market(path: Path, aggregate: str | None = None) -> NDArray[Any] | SparseTensor:
    """Read the matrix, with the half that a symmetric file leaves out."""
    content = _checked_content(path)
    with parsing(_KIND):
        rows, columns, entries, form, _, symmetry = scipy.io.mminfo(io.BytesIO(content))
    if entries > 2 * len(content):  # A symmetric array lists only half of them.
        raise ValueError(
            f"The header declares {entries:,} entries in shape {(rows, columns)}, "
            f"which {len(content):,} bytes cannot hold. {DAMAGED}"
        )
    if form == "array" and symmetry != "general":  # SciPy would pad it with zeros.
        needed = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
        found = sum(bool(line.strip()) for line in io.BytesIO(content)) - 2
        if found != needed:
            raise ValueError(
                f"The file has {found:,} values, but a {symmetry} array of {rows:,} rows needs "
                f"{needed:,}. Check that the file is complete, or fix the header."
            )
    with parsing(_KIND):
        matrix = scipy.io.mmread(io.BytesIO(content), spmatrix=False)
    if scipy.sparse.issparse(matrix):
        return from_scipy(matrix, _KIND, aggregate)
    refuse_options("a dense Matrix Market array", aggregate=aggregate)
    return matrix


def _checked_content(path: Path) -> bytes:
    """The file in ASCII, without comments but with every line in its place."""
    with open_text(path) as stream:
        reader = LineReader(stream)
        banner = reader.next_line("the banner")
        words = banner.text.lower().split()
        if len(words) != 5 or words[0] != BANNER or words[3] not in _VALUES:
            raise banner.fault(
                "but expected a banner such as '%%MatrixMarket matrix coordinate real general'. "
                "Add or fix it."
            )
        sizes = reader.next_line("the sizes")
        indices = [_WHOLE, _WHOLE] if words[2] == "coordinate" else []
        content = io.BytesIO()
        gap = "\n" * (sizes.number - 1)
        content.write(f"%%MatrixMarket {' '.join(words[1:])}{gap}{sizes.text}".encode())
        for chunk in reader.chunks():
            _check_rows(chunk, indices + _VALUES[words[3]], banner)
            content.write(chunk.text.replace("+", "").encode())  # SciPy refuses a leading plus.
    content.write(b"\n")
    return content.getvalue()


def _check_rows(chunk: Chunk, fields: list[str], banner: Line) -> None:
    """SciPy stops at the first character that is not part of a value, so 1,5 would become 1."""
    row = r"[ \t]++".join(fields)
    rows = re.match(rf"(?:[ \t]*+(?:{row})?[ \t]*+(?:\n|\Z))*+", chunk.text, re.I | re.ASCII)
    end = rows.end() if rows else 0
    if end < len(chunk.text):
        number = chunk.first_line + chunk.text.count("\n", 0, end)
        raise Line(number, chunk.text[end:].partition("\n")[0]).fault(
            f"but {banner.text.strip()!r} calls for {len(fields)} plain numbers of that type. "
            "Separate them by spaces and write a decimal point, or fix the banner."
        )
