"""The three matrix products of a tile, blocked for the registers, and the packing of their sides.

A tile is a band of a few rows by some steps of columns. A side has a row for each component.
A packed copy holds those rows for one band, or for one panel of columns, padded with zeros to whole
vectors.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..language.code import Code, Int, Rows, Variable
from ..language.machine import CACHE_LINE, Machine
from ..language.values import Value, lane_sums, where

_TILE_ROW_BYTES = 2**11  # two tiles about fill the first-level cache; shorter rows cost more calls


class Stretch(NamedTuple):
    """Some columns of a side, and their packed copy."""

    side: Rows = Rows()
    first: Int = 0
    length: Int = 0
    rank: Int = 0
    packed: Rows = Rows()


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
    by_column: Rows = Rows()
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
    def lanes(self) -> int:
        return self.machine.lanes(self.dtype)

    @property
    def step(self) -> int:
        return self.machine.step(self.dtype)

    @property
    def tile_columns(self) -> int:
        return _TILE_ROW_BYTES // self.size

    @property
    def tile_stride(self) -> int:
        """One line more than a row, so that the rows fall into different sets of the cache."""
        return _TILE_ROW_BYTES + CACHE_LINE

    def pack(self, width: int, code: Code, stretch: Stretch) -> None:
        """Copy in pieces of `width`, and fill the last one with zeros."""
        for component in code.range(0, stretch.rank):
            for first in code.range(0, stretch.length, width):
                in_side, packed = self._places(width, stretch, component, first)
                code.store(packed, code.load(in_side, self.dtype, width, stretch.length - first))

    def unpack(self, width: int, code: Code, call: tuple[Stretch, Value]) -> None:
        """Move packed sums into their side, or add them to it, and leave zeros behind."""
        stretch, adds = call
        for component in code.range(0, stretch.rank):
            for first in code.range(0, stretch.length, width):
                in_side, packed = self._places(width, stretch, component, first)
                sums, count = Variable(code.load(packed, self.dtype, width)), stretch.length - first
                with code.when(adds != 0):
                    sums.value += code.load(in_side, self.dtype, width, count)
                code.store(in_side, sums.value, count)
                code.store(packed, code.zeros(self.dtype, width))
                for lane in range(0, width, CACHE_LINE // self.size):  # of the next stretch
                    code.prefetch(in_side + (stretch.length + lane) * self.size)

    def _places(
        self, width: int, stretch: Stretch, component: Value, first: Value
    ) -> tuple[Value, Value]:
        in_side = stretch.side.at(component, stretch.first + first, self.dtype)
        return in_side, stretch.packed.at(component, first, self.dtype)

    def add_model(
        self, code: Code, product: Product, top: Value, column: Value, rows: list[Value]
    ) -> list[Value]:
        """rows + by_rowᵀ·by_column, for the block of the tile that starts at `top` and `column`."""
        sums = [Variable(row) for row in rows]
        product = product._replace(by_row=product.by_row + top * self.size)
        place = Variable(product.by_column.at(0, column, self.dtype))
        for component in code.range(0, product.rank):
            vector = code.load(place.value, self.dtype, rows[0].lanes)
            place.value += product.by_column.stride
            for row, row_sum in enumerate(sums):
                row_sum.value += self._row_entry(code, product, component, row) * vector
        return [row_sum.value for row_sum in sums]

    def onto_columns(self, height: int, code: Code, product: Product) -> None:
        """by_column += by_row·tile."""
        for group in _groups(code, product.rank):
            entries = [
                [self._row_entry(code, product, component, row) for component in group.components]
                for row in range(height)
            ]
            for places, rows in self._along(code, product, group, height):
                sums = [code.load(place, self.dtype, self.lanes) for place in places]
                for row_entries, row in zip(entries, rows, strict=True):
                    cells = code.load(row, self.dtype, self.lanes)
                    sums = [so_far + e * cells for so_far, e in zip(sums, row_entries, strict=True)]
                for place, so_far in zip(places, sums, strict=True):
                    code.store(place, so_far)

    def onto_rows(self, height: int, code: Code, product: Product) -> None:
        """by_row += by_column·tileᵀ."""
        zeros = code.zeros(self.dtype, self.lanes)
        for group in _groups(code, product.rank):
            sums = [[Variable(zeros) for _ in range(height)] for _ in group.components]
            for places, rows in self._along(code, product, group, height):
                vectors = [code.load(place, self.dtype, self.lanes) for place in places]
                for row, of_row in zip(rows, zip(*sums, strict=True), strict=True):
                    cells = code.load(row, self.dtype, self.lanes)
                    for row_sum, vector in zip(of_row, vectors, strict=True):
                        row_sum.value += cells * vector
            for component, row_sums in zip(group.components, sums, strict=True):
                place = product.by_row + component * (self.band * self.size)
                totals = lane_sums([row_sum.value for row_sum in row_sums])
                code.store(place, code.load(place, self.dtype, height) + totals)

    def _along(
        self, code: Code, product: Product, group: "_Group", height: int
    ) -> Iterator[tuple[list[Value], list[Value]]]:
        """For each vector of columns, its places in the group's components and the tile's rows."""
        sides = [product.by_column.below(component) for component in group.components]
        for column in code.range(0, product.columns, self.step):
            self.fetch_ahead(code, product.ahead, column, self.step, group.number, group.groups)
            for lane in range(0, self.step, self.lanes):
                rows = [self._in_tile(product, row, column + lane) for row in range(height)]
                yield [side.at(0, column + lane, self.dtype) for side in sides], rows

    def fetch_ahead(
        self, code: Code, ahead: Ahead, column: Value, width: int, first: Int = 0, every: Int = 1
    ) -> None:
        """`width` columns of some rows, since several loops may share them out."""
        for row in code.range(first, ahead.rows, every):
            start = ahead.data.below(row).address
            for lane in range(0, width, CACHE_LINE // self.size):
                code.prefetch(start + (column + lane) * ahead.itemsize)

    def _in_tile(self, product: Product, row: int, column: Value) -> Value:
        return product.tile + column * self.size + row * self.tile_stride

    def _row_entry(self, code: Code, product: Product, component: Value, row: int) -> Value:
        place = product.by_row + component * (self.band * self.size) + row * self.size
        return code.load(place, self.dtype)


class _Group(NamedTuple):
    components: list[Value]
    number: Value
    groups: Value


def _groups(code: Code, rank: Value) -> Iterator[_Group]:
    """Three components fill the registers, and a single one would leave the multipliers idle."""
    groups = (rank + 2) // 3
    triples = rank - 2 * groups
    for number in code.range(0, triples):
        yield _Group([3 * number + k for k in range(3)], number, groups)
    for number in code.range(where(rank == 1, groups, triples), groups):
        yield _Group([triples + 2 * number + k for k in range(2)], number, groups)
    with code.when(rank == 1):
        yield _Group([code.constant(0)], code.constant(0), groups)
