"""The three matrix products of a tile, blocked for the registers, and the packing of their sides.

A tile is a band of a few rows by some steps of columns. A side has a row for each component.
Packed, it holds each component's numbers for one band, or for one step, side by side; so every
product reads it in order, whatever the rank.
"""

from typing import Any, NamedTuple

import numpy as np

from ..language.code import Code, Int, Rows, Variable
from ..language.machine import CACHE_LINE, Machine
from ..language.values import Value, lane_sums

_TILE_BYTES = 2**14  # two tiles about fill the first-level cache


class Stretch(NamedTuple):
    """Some columns of a side, and their packed copy."""

    side: Rows
    first: Int
    length: Int
    rank: Int
    packed: Int


class Ahead(NamedTuple):
    """Rows of data, as long as the tile's, to fetch into the cache meanwhile."""

    data: Rows = Rows()
    itemsize: Int = 0
    rows: Int = 0


class Product(NamedTuple):
    tile: Int = 0
    columns: Int = 0
    rank: Int = 0
    by_row: Int = 0  # the packed side of the tile's rows
    by_column: Int = 0
    ahead: Ahead = Ahead()


class Blocking(NamedTuple):
    machine: Machine
    dtype: np.dtype[Any]

    @property
    def size(self) -> int:
        return self.dtype.itemsize

    @property
    def band(self) -> int:
        return self.machine.band

    @property
    def step(self) -> int:
        return self.machine.step(self.dtype)

    @property
    def tile_columns(self) -> int:
        return _TILE_BYTES // (self.band * self.size)

    @property
    def tile_stride(self) -> int:
        """One line more than a row, so that the rows fall into different sets of the cache."""
        return self.tile_columns * self.size + CACHE_LINE

    def pack(self, width: int, code: Code, stretch: Stretch) -> None:
        """Copy in pieces of `width`, and fill the last one with zeros."""
        for component in code.range(0, stretch.rank):
            for first in code.range(0, stretch.length, width):
                own, packed = self._places(width, stretch, component, first)
                code.store(packed, code.load(own, self.dtype, width, stretch.length - first))

    def unpack(self, width: int, code: Code, call: tuple[Stretch, Value]) -> None:
        """Move packed sums into their side, or add them to it, and leave zeros behind."""
        stretch, adds = call
        for component in code.range(0, stretch.rank):
            for first in code.range(0, stretch.length, width):
                own, packed = self._places(width, stretch, component, first)
                sums, count = Variable(code.load(packed, self.dtype, width)), stretch.length - first
                with code.when(adds != 0):
                    sums.value += code.load(own, self.dtype, width, count)
                code.store(own, sums.value, count)
                code.store(packed, code.zeros(self.dtype, width))
                for lane in range(0, width, CACHE_LINE // self.size):  # of the next stretch
                    code.prefetch(own + (stretch.length + lane) * self.size)

    def _places(
        self, width: int, stretch: Stretch, component: Value, first: Value
    ) -> tuple[Value, Value]:
        own = stretch.side.at(component, stretch.first + first, self.dtype)
        return own, stretch.packed + (first * stretch.rank + component * width) * self.size

    def add_model(
        self, code: Code, product: Product, top: Value, column: Value, rows: list[Value]
    ) -> list[Value]:
        """rows + by_rowᵀ·by_column, for the block of the tile that starts at `top` and `column`."""
        within, sums = column & (self.step - 1), [Variable(row) for row in rows]
        product = product._replace(by_row=product.by_row + top * self.size)
        for component in code.range(0, product.rank):
            place = self._in_column_side(product, component, column - within) + within * self.size
            vector = code.load(place, self.dtype, rows[0].lanes)
            for row, own in enumerate(sums):
                own.value += self._row_entry(code, product, component, row) * vector
        return [own.value for own in sums]

    def onto_columns(self, height: int, code: Code, product: Product) -> None:
        """by_column += by_row·tile."""
        for column in code.range(0, product.columns, self.step):
            self.fetch_ahead(code, product.ahead, column, self.step)
            cells = self._cells(code, product, height, column, self.step)
            for component in code.range(0, product.rank):
                place = self._in_column_side(product, component, column)
                sums = code.load(place, self.dtype, self.step)
                for row, vector in enumerate(cells):
                    sums += self._row_entry(code, product, component, row) * vector
                code.store(place, sums)

    def onto_rows(self, height: int, code: Code, product: Product) -> None:
        """by_row += by_column·tileᵀ, for two components at a time."""
        paired = product.rank & -2
        for component in code.range(0, paired, 2):
            self._onto_rows(height, code, product, [component, component + 1])
        with code.when(paired < product.rank):
            self._onto_rows(height, code, product, [paired])

    def _onto_rows(
        self, height: int, code: Code, product: Product, components: list[Value]
    ) -> None:
        lanes = self.machine.lanes(self.dtype)
        zeros = code.zeros(self.dtype, lanes)
        sums = [[Variable(zeros) for _ in range(height)] for _ in components]
        for column in code.range(0, product.columns, self.step):
            share = components[0] >> 1, (product.rank + 1) >> 1
            self.fetch_ahead(code, product.ahead, column, self.step, *share)
            for lane in range(0, self.step, lanes):
                cells = self._cells(code, product, height, column + lane, lanes)
                for component, own_sums in zip(components, sums, strict=True):
                    place = self._in_column_side(product, component, column) + lane * self.size
                    vector = code.load(place, self.dtype, lanes)
                    for own, row_cells in zip(own_sums, cells, strict=True):
                        own.value += row_cells * vector
        totals = lane_sums([own.value for own_sums in sums for own in own_sums])
        for position, component in enumerate(components):
            place = product.by_row + component * (self.band * self.size)
            own_totals = totals.shuffled(range(position * height, (position + 1) * height))
            code.store(place, code.load(place, self.dtype, height) + own_totals)

    def fetch_ahead(
        self, code: Code, ahead: Ahead, column: Value, width: int, first: Int = 0, every: Int = 1
    ) -> None:
        """`width` columns of some rows, since several loops may share them out."""
        for row in code.range(first, ahead.rows, every):
            start = ahead.data.below(row).address
            for lane in range(0, width, CACHE_LINE // self.size):
                code.prefetch(start + (column + lane) * ahead.itemsize)

    def _cells(
        self, code: Code, product: Product, height: int, column: Value, lanes: int
    ) -> list[Value]:
        places = (self._in_tile(product, row, column) for row in range(height))
        return [code.load(place, self.dtype, lanes) for place in places]

    def _in_tile(self, product: Product, row: int, column: Value) -> Value:
        return product.tile + column * self.size + row * self.tile_stride

    def _in_column_side(self, product: Product, component: Value, column: Value) -> Value:
        return product.by_column + (column * product.rank + component * self.step) * self.size

    def _row_entry(self, code: Code, product: Product, component: Value, row: int) -> Value:
        place = product.by_row + component * (self.band * self.size) + row * self.size
        return code.load(place, self.dtype)
