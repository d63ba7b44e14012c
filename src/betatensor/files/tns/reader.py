"""Text tensors: FROSTT, with the headers of other programs, and the Tensor Toolbox's formats."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...checks import fits_in_memory
from ...messages import warn
from ...sparse_tensor import SparseTensor
from ..cells import from_rows
from ..compression import content_suffixes, most_content
from ..faults import refuse_options
from ..text import open_text
from .header import Header, read_header
from .lines import LARGEST_INDEX, Chunk, LineReader, parse_cells, parse_values


def read_tns(
    path: Path,
    index_base: int | None = None,
    shape: Sequence[int] | None = None,
    order: str | None = None,
    aggregate: str | None = None,
) -> NDArray[Any] | SparseTensor:
    """Read whichever dialect the content shows."""
    with open_text(path) as stream:
        reader = LineReader(stream)
        header = read_header(reader, most_content(path))
        if header.kind != "matrix":
            refuse_options("anything but a Toolbox matrix", order=order)
        if header.kind != "sptensor":
            kind = f"a dense Toolbox {header.kind}"
            refuse_options(kind, index_base=index_base, shape=shape, aggregate=aggregate)
            return _read_dense(reader, header, order)
        header = _with_options(header, index_base, shape)
        x = _read_sparse(reader, header, aggregate)
    # Any matrix of whole numbers passes for rows of cells, so something else must vouch for it.
    if header.shape is None and index_base is None and ".tns" not in content_suffixes(path):
        warn(
            f"{path}: Nothing names the format, so each row was read as the position of a cell "
            f"and its value, which gives shape {x.shape}. If that is right, set index_base to 1 "
            "or use the ending .tns. If the file is a plain matrix, set header to False."
        )
    return x


def header_of(path: Path) -> Header:
    """What the file declares, without reading its data."""
    with open_text(path) as stream:
        return read_header(LineReader(stream), most_content(path))


def _with_options(header: Header, index_base: int | None, shape: Sequence[int] | None) -> Header:
    given: dict[str, Any] = {"index_base": index_base, "shape": shape and tuple(shape)}
    for name, setting in given.items():
        if setting is None:
            continue
        declared = getattr(header, name)
        if declared not in (None, setting):
            raise ValueError(
                f"The header declares {name} {declared}, not {setting}. Leave the option out."
            )
        header = header._replace(**{name: setting})
    if header.shape is not None and len(header.shape) != header.order:
        raise ValueError(
            f"The rows have {header.order} indices, but shape is {header.shape}. "
            "Give one length per mode."
        )
    return header


def _read_sparse(reader: LineReader, header: Header, aggregate: str | None) -> SparseTensor:
    base = 1 if header.index_base is None else header.index_base
    coords, values = [np.zeros((0, header.order), np.int64)], [np.zeros(0)]
    largest = np.zeros(header.order, np.int64)
    limits = np.array(header.shape or (LARGEST_INDEX,) * header.order)
    for chunk in reader.chunks():
        indices, numbers = parse_cells(chunk, header.order)
        indices -= base
        largest = np.maximum(largest, indices.max(axis=0))
        if indices.min() < 0 or np.any(largest >= limits):
            raise _index_fault(chunk, indices, limits, base)
        coords.append(indices)
        values.append(numbers)
    count = sum(map(len, values))
    _check_count(reader, header, count, "rows")
    cells = np.concatenate(coords, out=np.empty((count, header.order), np.int64, order="F"))
    coords.clear()  # SparseTensor makes its own copy, and can use this memory for it.
    shape = header.shape or (largest + 1).tolist()
    return from_rows(cells, np.concatenate(values), shape, aggregate)


def _index_fault(
    chunk: Chunk, indices: NDArray[np.int64], limits: NDArray[np.int64], base: int
) -> ValueError:
    row, mode = np.argwhere((indices < 0) | (indices >= limits))[0]
    index, line = indices[row, mode] + base, chunk.lines()[row]
    if index == 0 and base == 1:
        return line.fault(
            "but indices start at 1. If this file counts from 0, set index_base to 0."
        )
    if index < 0:
        return line.fault("but indices cannot be negative. Fix the row.")
    remedy = "Fix the row or the shape."
    if base == 0 and index == limits[mode]:
        remedy = "If this file counts from 1, set index_base to 1."
    return line.fault(f"but column {mode + 1} takes {base} to {limits[mode] - 1 + base}. {remedy}")


def _read_dense(reader: LineReader, header: Header, order: str | None) -> NDArray[Any]:
    shape = header.shape or ()
    if header.kind == "matrix" and order is None and sum(length > 1 for length in shape) > 1:
        raise ValueError(
            "A Toolbox matrix does not say how its values are ordered. "
            "Set order to 'columns' if MATLAB wrote it, or to 'rows' if pyttb did."
        )
    fits_in_memory(shape, 8, "Convert it to .npy or Zarr, which are read in pieces.")
    values = np.concatenate([np.zeros(0), *map(parse_values, reader.chunks())])
    _check_count(reader, header, len(values), "values")
    return values.reshape(shape, order="C" if order == "rows" else "F")


def _check_count(reader: LineReader, header: Header, found: int, unit: str) -> None:
    if header.entries not in (None, found):
        raise ValueError(
            f"line {reader.lines_read}: The file ends after {found:,} {unit}, but its header "
            f"declares {header.entries:,}. Check that the file is complete, or fix the header."
        )
