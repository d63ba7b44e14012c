"""Copying a tile whose rows are not contiguous into a buffer where they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..language.code import Code, Int, Rows, Variable
from ..language.machine import CACHE_LINE
from ..language.values import Value, joined, minimum
from ..running.compiler import Kernel, compiled
from ..running.memory import StoredAxis

SQUARE = 4  # the side of those that a transposition turns over in the registers


class Staging(NamedTuple):
    source: Int = 0
    down: StoredAxis = StoredAxis()
    across: StoredAxis = StoredAxis()
    height: Int = 0  # of the whole matrix
    first_row: Int = 0
    rows: Int = 0
    first_column: Int = 0
    columns: Int = 0
    buffer: Rows = Rows()  # with a square's rows to spare at each end


def staging_kernel(itemsize: int, step: int) -> Kernel:
    # Floats have the cheaper shuffles, and moving them changes no bit.
    dtype = np.dtype(f"f{itemsize}" if itemsize >= 4 else f"u{itemsize}")
    return compiled(stage, (dtype, step), Staging())


def stage(dtype: np.dtype[np.generic], step: int, code: Code, tile: Staging) -> None:
    columns_are_contiguous = (tile.down.stride == dtype.itemsize) & (tile.down.lookup == 0)
    lanes = max(SQUARE, step // 2)
    is_large_enough = (tile.height >= SQUARE) & (tile.columns >= lanes)
    transposes = columns_are_contiguous & (tile.across.lookup == 0) & is_large_enough
    with code.either(transposes) as (by_squares, by_rows):
        with by_squares:
            _transpose(dtype, lanes, code, tile)
        with by_rows:
            _copy_rows(dtype, step, code, tile)


def _transpose(dtype: np.dtype[np.generic], lanes: int, code: Code, tile: Staging) -> None:
    """At a ragged edge, the last squares move back over their neighbours, wanted or not."""
    fetched = max(1, lanes * SQUARE * dtype.itemsize // CACHE_LINE)
    for wanted_column in code.range(0, tile.columns, lanes):
        column = minimum(wanted_column, tile.columns - lanes)
        source = Rows(tile.source, tile.across.stride).below(tile.first_column + column)
        for wanted_row in code.range(tile.first_row, tile.first_row + tile.rows, SQUARE):
            row = minimum(wanted_row, tile.height - SQUARE)
            loaded = [code.load(source.at(k, row, dtype), dtype, SQUARE) for k in range(lanes)]
            vectors = [joined(loaded[k::SQUARE]) for k in range(SQUARE)]
            target = tile.buffer.below(row - tile.first_row)
            for k, vector in enumerate(_transposed_squares(vectors, lanes)):
                code.store(target.at(k, column, dtype), vector)
            # No processor foresees reads in this order, so a turn fetches as much as it reads.
            later = 2 * lanes + ((wanted_row // SQUARE * fetched) & (lanes - 1))
            for k in range(fetched):
                code.prefetch(source.at(later + k, row, dtype))


def _transposed_squares(vectors: Sequence[Value], lanes: int) -> list[Value]:
    """Four vectors are a row of 4×4 squares. Interleaving them twice transposes each square."""

    def order(*within: int) -> list[int]:
        return [square + lane for square in range(0, lanes, SQUARE) for lane in within]

    halves = order(0, lanes, 1, lanes + 1), order(2, lanes + 2, 3, lanes + 3)
    for _ in range(2):
        vectors = [vectors[i].shuffled(half, vectors[i + 2]) for i in (0, 1) for half in halves]
    return list(vectors)


def _offset(code: Code, axis: StoredAxis, index: Value) -> Value:
    position = Variable(index)
    with code.when(axis.lookup != 0):
        position.value = code.load(axis.lookup + index * 8, np.int64)
    return position.value * axis.stride


def _copy_rows(dtype: np.dtype[np.generic], step: int, code: Code, tile: Staging) -> None:
    size, across = dtype.itemsize, tile.across
    for row in code.range(0, tile.rows):
        source = tile.source + _offset(code, tile.down, tile.first_row + row)
        target = tile.buffer.below(row).address
        copied = Variable(code.constant(0))
        with code.when(across.stride == 0):
            constant = code.load(source, dtype).spread(step)
            for column in code.range(0, tile.columns, step):
                code.store(target + column * size, constant)
            copied.value = tile.columns
        with code.when((across.stride == size) & (across.lookup == 0)):
            copied.value = tile.columns & -step
            for column in code.range(0, copied.value, step):
                vector = code.load(source + (tile.first_column + column) * size, dtype, step)
                code.store(target + column * size, vector)
        for column in code.range(copied.value, tile.columns):
            place = source + _offset(code, across, tile.first_column + column)
            code.store(target + column * size, code.load(place, dtype))
