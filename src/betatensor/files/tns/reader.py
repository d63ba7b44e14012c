"""Text tensors: FROSTT, with the headers of other programs, and the Tensor Toolbox's formats."""

import itertools
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..cells import from_rows
from ..faults import refuse_options
from .lines import BANNER, LARGEST_INDEX, chunks_below, lines_of, parse, top_lines

_KEYWORD = re.compile(r"(\w*tensor|matrix)(?:\s+indices-start-at-(zero|one))?")
_TACO = re.compile(rf"{BANNER}\s+tensor\s+coordinate\s+\w+\s+general")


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
    limits = np.array(header.shape or (LARGEST_INDEX,) * header.order)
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
