"""Copying a tile whose rows are not contiguous into a buffer where they are."""

from typing import NamedTuple

import numpy as np

from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value
from ..running.compiler import Kernel, compiled
from ..running.memory import StoredAxis
from ..transposing import SQUARE, Transposition, transpose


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
    source = Rows(tile.source, tile.across.stride).below(tile.first_column)
    target, rows = (
        tile.buffer.below(0 - tile.first_row),
        (tile.first_row, tile.first_row + tile.rows),
    )
    task = Transposition(source, target, tile.height, tile.columns, *rows)
    lanes = max(SQUARE, step // 2)
    transposes = columns_are_contiguous & (tile.across.lookup == 0) & task.is_large_enough(lanes)
    with code.either(transposes) as (by_squares, by_rows):
        with by_squares:
            transpose(dtype, lanes, code, task)
        with by_rows:
            _copy_rows(dtype, step, code, tile)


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
