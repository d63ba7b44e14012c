"""Turning a matrix over, in squares that stay in the registers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .language.code import Code, Int, Rows
from .language.machine import CACHE_LINE
from .language.values import Value, joined, minimum

SQUARE = 4  # the side of one


class Transposition(NamedTuple):
    """Each row of `source` becomes a column of `target`. Only some of its rows may be wanted."""

    source: Rows
    target: Rows
    height: Int  # of the whole target
    columns: Int
    first_row: Int
    row_stop: Int

    def is_large_enough(self, lanes: int) -> Value:
        return (self.height >= SQUARE) & (self.columns >= lanes)


def transpose(dtype: np.dtype[Any], lanes: int, code: Code, task: Transposition) -> None:
    """At a ragged edge, the last squares move back over their neighbours, wanted or not."""
    from_rows, to_rows = (_Four.apart(code, rows.stride) for rows in (task.source, task.target))
    fetched = max(1, lanes * SQUARE * dtype.itemsize // CACHE_LINE)
    for wanted_column in code.range(0, task.columns, lanes):
        column = minimum(wanted_column, task.columns - lanes)
        source = task.source.below(column)
        target = Rows(task.target.at(0, column, dtype), task.target.stride)
        for wanted_row in code.range(task.first_row, task.row_stop, SQUARE):
            row = minimum(wanted_row, task.height - SQUARE)
            corners = (source.at(first, row, dtype) for first in range(0, lanes, SQUARE))
            vectors = [
                joined([code.load(place, dtype, SQUARE) for place in places])
                for places in zip(*map(from_rows.places, corners), strict=True)
            ]
            places = to_rows.places(target.below(row).address)
            for place, vector in zip(places, _transposed_squares(vectors, lanes), strict=True):
                code.store(place, vector)
            # No processor foresees reads in this order, so a turn fetches as much as it reads.
            later = 2 * lanes + ((wanted_row // SQUARE * fetched) & (lanes - 1))
            for place in from_rows.places(source.at(later, row, dtype))[:fetched]:
                code.prefetch(place, level=1)


class _Four(NamedTuple):
    """Evenly spaced places, in the form that x86 addresses with three registers."""

    code: Code
    stride: Value
    thrice: Value

    @classmethod
    def apart(cls, code: Code, stride: Value) -> "_Four":
        return cls(code, stride, code.opaque(3 * stride))

    def places(self, first: Value) -> list[Value]:
        first = self.code.opaque(first)
        return [first, first + self.stride, first + 2 * self.stride, first + self.thrice]


def _transposed_squares(vectors: Sequence[Value], lanes: int) -> list[Value]:
    """Four vectors are a row of 4×4 squares. Interleaving them twice transposes each square."""

    def order(*within: int) -> list[int]:
        return [square + lane for square in range(0, lanes, SQUARE) for lane in within]

    halves = order(0, lanes, 1, lanes + 1), order(2, lanes + 2, 3, lanes + 3)
    for _ in range(2):
        vectors = [vectors[i].shuffled(half, vectors[i + 2]) for i in (0, 1) for half in halves]
    return list(vectors)
