"""Matrix Market files, parsed by SciPy once their rows are checked."""

import io
import re
from pathlib import Path
from typing import Any

import scipy

from ..cells import from_scipy
from ..faults import parsing, refuse_options
from ..tns import BANNER, chunks_below, lines_of, top_lines

_KIND = "Matrix Market file"
_WHOLE = r"[+-]?\d++"
_REAL = r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
_VALUES = {"real": [_REAL], "double": [_REAL], "complex": [_REAL, _REAL], "pattern": []}


def read_matrix_market(path: Path, aggregate: str | None = None) -> Any:
    """Read the matrix, with the half that a symmetric file leaves out."""
    top = top_lines(path, 2)
    words = top[0].text.lower().split() if len(top) == 2 else []
    if len(words) != 5 or words[0] != BANNER:
        raise ValueError("Start with a banner: '%%MatrixMarket matrix coordinate real general'.")
    (_, _, form, field, symmetry), sizes = words, top[1]
    rows, columns, *count = sizes.whole_numbers(2 + (form == "coordinate"), "the sizes")
    fields = [_WHOLE] * 2 * len(count) + _VALUES.get(field, [_WHOLE])
    row = r"[ \t]*+" + r"[ \t]++".join(fields) + r"[ \t]*+"
    # Every line keeps its place, for SciPy's messages.
    texts, found = ["%%MatrixMarket ", " ".join(words[1:]), "\n" * (sizes.number - 1)], 0
    texts.append(f"{sizes.text}\n")
    for chunk in chunks_below(path, sizes.number):
        # SciPy stops at the first character that is not part of a value, so 1,5 would become 1.
        rest, matches = re.subn(rf"(?ima)^{row}\n", "", chunk.text)
        if rest.strip():
            line = next(x for x in lines_of(chunk) if not re.fullmatch(f"(?ia){row}", x.text))
            raise line.fault(
                f"but the banner calls for {len(fields)} plain numbers of type {field}. "
                "Separate them by spaces and write a decimal point, or fix the banner."
            )
        texts.append(chunk.text.replace("+", ""))  # SciPy refuses a leading plus.
        found += matches
    half = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    needed = count[0] if count else rows * columns if symmetry == "general" else half
    if found != needed:  # SciPy would take the memory first, or pad an array with zeros.
        raise ValueError(f"The file has {found:,} values, but needs {needed:,}. Is it complete?")
    with parsing(_KIND):
        matrix = scipy.io.mmread(io.BytesIO("".join(texts).encode()), spmatrix=False)
    if count:
        return from_scipy(matrix, _KIND, aggregate)
    refuse_options("a dense Matrix Market array", aggregate=aggregate)
    return matrix
