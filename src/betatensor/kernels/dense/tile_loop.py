"""The first half of a dense tile: the model's values, and the formula on them.

It goes along a few rows at a time, in blocks that stay in the registers.
"""

from typing import NamedTuple

import numpy as np

from ..formula_loop import Formula, Places, Signature, Visits
from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value, joined, minimum, pieces, where
from ..running.compiler import Kernel, compiled
from .products import Blocking, Product

_STRIP = 4  # rows; more would be no faster, and slower to compile


class Tile(NamedTuple):
    rows: Int
    places: Places
    model: Product
    offset: Int


def tile_kernel(formula: Formula, types: Signature) -> Kernel:
    """It takes a `Tile`, and returns the formula's sum."""
    return compiled(apply_to_tile, (formula, types), Tile(0, Places.example(types), Product(), 0))


def apply_to_tile(formula: Formula, types: Signature, code: Code, tile: Tile) -> Value:
    total = Variable(code.zeros(np.float64))
    for top in code.range(0, tile.rows, _STRIP):
        total.value += _Strip(formula, types, code, tile, top).walk()
    return total.value


class _Strip:
    """Some rows of a tile. A block of them is one long vector: row after row."""

    def __init__(
        self, formula: Formula, types: Signature, code: Code, tile: Tile, top: Value
    ) -> None:
        self._types, self._code, self._tile, self._top = types, code, tile, top
        self._blocking = blocking = Blocking(code.machine, types.working)
        self._rows = minimum(tile.rows - top, _STRIP)
        self._width = blocking.step
        self._offset = code.load(tile.offset, types.working).spread(self._width)
        # With a stride that is known now, these rows need no registers for their addresses.
        p, q = (Rows(kept.address, blocking.tile_stride).below(top) for kept in tile.places.kept)
        streams = tuple(stream.below(top) for stream in tile.places.streams)
        self._places = tile.places._replace(kept=(p, q), streams=streams)
        self._visits = Visits(formula, types, code, self._places)

    def walk(self) -> Value:
        code, columns, width = self._code, self._places.columns, self._width
        whole = columns & -width
        is_light = not self._types.has_model or self._types.streams[0] is None
        if is_light or code.machine.registers > 16:
            rows = self._rows & -_STRIP
            whole = where(rows == 0, 0, whole)
            self._visit_interleaved(whole)
        else:
            rows = self._rows & -2
            self._visit_by_pairs(rows, whole)
        self._visit_the_rest(rows, whole, (columns + (width - 1)) & -width)
        return self._visits.total()

    def _visit_interleaved(self, whole: Value) -> None:
        """One block's divisions and roots run beside the next block's multiply-adds."""
        code, width = self._code, self._width
        ready = Variable(self._model(code.constant(0)))
        for column in code.range(0, whole, width):
            # Row by row, since the formula on a whole block would not fit the registers.
            for row, y in enumerate(pieces(ready.value, width)):
                self._visits.visit([row], column, width, y)
            ready.value = self._model(minimum(column + width, whole - width))
            self._fetch_ahead(column)

    def _visit_by_pairs(self, rows: Value, whole: Value) -> None:
        """The model and a formula on data each get all of the registers."""
        code, width = self._code, self._width
        for column in code.range(0, whole, width):
            self._fetch_ahead(column)
            self._store_model(column)
        for top in code.range(0, rows, 2):
            together = [top, top + 1]
            for column in code.range(0, whole, width):
                y = joined([self._stored_model(row, column, width) for row in together])
                self._visits.visit(together, column, width, y)

    def _store_model(self, column: Value) -> None:
        """It waits where the formula's first result will go."""
        for row, y in enumerate(pieces(self._model(column), self._width)):
            self._code.store(self._places.kept[0].at(row, column, y.dtype), y)

    def _stored_model(self, row: Value, column: Value, lanes: int) -> Value:
        dtype = self._types.working
        return self._code.load(self._places.kept[0].at(row, column, dtype), dtype, lanes)

    def _model(self, column: Value) -> Value:
        rows = [self._offset] * _STRIP
        if self._types.has_model:
            rows = self._blocking.add_model(self._code, self._tile.model, self._top, column, rows)
        return joined(rows)

    def _fetch_ahead(self, column: Value) -> None:
        if self._types.has_model:
            ahead, blocking = self._tile.model.ahead, self._blocking
            share = self._top // _STRIP, blocking.band // _STRIP
            blocking.fetch_ahead(self._code, ahead, column, self._width, *share)

    def _visit_the_rest(self, rows: Value, whole: Value, padded: Value) -> None:
        """What lies past the `rows` and the `whole` columns that have been visited."""
        code, lanes, dtype = self._code, self._visits.lanes, self._types.working
        for column in code.range(whole, padded, self._width):
            self._fetch_ahead(column)
            self._store_model(column)
        for row in code.range(0, _STRIP):
            for first in code.range(where(row < rows, whole, 0), padded, lanes):
                # Products read the rows past the last too, where a pass may have overflowed.
                code.store(self._places.kept[1].at(row, first, dtype), code.zeros(dtype, lanes))
                with code.when(row < self._rows):
                    y = self._stored_model(row, first, lanes)
                    self._visits.visit([row], first, lanes, y, ragged=True)
