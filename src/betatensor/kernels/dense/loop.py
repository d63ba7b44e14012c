"""The machine loop of a dense pass. One compilation serves every formula, shape and rank.

1. For a panel of columns, pack the sides that run along them.
2. For each band of rows, pack the other sides.
3. For each tile, call the kernel that forms the model and applies the formula, and multiply what
   it keeps onto the sides.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..formula_loop import Places
from ..language.argument_table import each
from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value, minimum, where
from ..running.memory import StoredAxis
from .products import Ahead, Blocking, Product, Stretch
from .staging import Staging
from .tile_loop import Tile


class Stream(NamedTuple):
    """A matrix of stored cells. With a `stager`, its tiles go through `buffer`."""

    address: Int = 0
    down: StoredAxis = StoredAxis()
    across: StoredAxis = StoredAxis()
    itemsize: Int = 0
    stager: Int = 0
    buffer: Rows = Rows()


class Side(NamedTuple):
    """A matrix with a row per component, and room for a packed stretch. Unused if at address 0."""

    matrix: Rows
    packed: Rows
    rank: Int = 0


class Sides(NamedTuple):
    """All the sides that run along the rows, or along the columns."""

    model: Side
    partners: tuple[Side, ...]  # for each kept tensor, what it is multiplied with
    sums: tuple[Side, ...]  # and where its product with the opposite partner goes


class Box(NamedTuple):
    first_row: Int
    row_stop: Int
    first_column: Int
    column_stop: Int
    adds_to_rows: Int  # or else the sums along the rows hold nothing yet
    adds_to_columns: Int


class Walk(NamedTuple):
    box: Box
    height: Int
    panel: Int
    staged_rows: Int  # a power of two; more than a band only if a panel is one tile wide
    fetched_rows: Int  # by each product of a tile: requests that come in a burst are dropped
    by_row: Sides
    by_column: Sides
    tiles: tuple[Int, Int]
    formula: Int
    streams: tuple[Stream, ...]
    scalars: tuple[Int, ...]
    offset: Int


class _Span(NamedTuple):
    first: Value
    length: Value


def walk_box(dtype: np.dtype[Any], code: Code, walk: Walk) -> Value:
    blocking, box = Blocking(code.machine, dtype), walk.box
    total = Variable(code.zeros(np.float64))
    for first_column in code.range(box.first_column, box.column_stop, walk.panel):
        panel = _Span(first_column, minimum(box.column_stop - first_column, walk.panel))
        _pack(code, blocking, walk, walk.by_column, panel, blocking.step)
        for first_row in code.range(box.first_row, box.row_stop, blocking.band):
            band = _Span(first_row, minimum(box.row_stop - first_row, blocking.band))
            _pack(code, blocking, walk, walk.by_row, band, blocking.band)
            for within in code.range(0, panel.length, blocking.tile_columns):
                columns = _Span(within, minimum(panel.length - within, blocking.tile_columns))
                total.value += _visit_tile(code, blocking, walk, band, panel, columns)
            adds = box.adds_to_rows + first_column - box.first_column
            _unpack(code, blocking, walk, walk.by_row, band, blocking.band, adds)
        _unpack(code, blocking, walk, walk.by_column, panel, blocking.step, box.adds_to_columns)
    return total.value


def _pack(
    code: Code, blocking: Blocking, walk: Walk, sides: Sides, span: _Span, width: int
) -> None:
    for side in each(code, (sides.model, *sides.partners)):
        with code.when(side.matrix.address != 0):
            stretch = Stretch(side.matrix, *span, side.rank, side.packed)
            code.call(f"pack_{width}", partial(blocking.pack, width), stretch)


def _unpack(
    code: Code, blocking: Blocking, walk: Walk, sides: Sides, span: _Span, width: int, adds: Int
) -> None:
    for side in each(code, sides.sums):
        with code.when(side.matrix.address != 0):
            stretch = Stretch(side.matrix, span.first, span.length, side.rank, side.packed)
            code.call(f"unpack_{width}", partial(blocking.unpack, width), (stretch, adds))


def _visit_tile(
    code: Code, blocking: Blocking, walk: Walk, band: _Span, panel: _Span, within: _Span
) -> Value:
    """Returns the formula's sum. `within` counts from the start of the panel."""
    columns = _Span(panel.first + within.first, within.length)
    ahead = _ahead(blocking, walk, band, columns)
    fetched = Variable(code.constant(0))

    def product(tile: Value, by_row: Side, by_column: Side) -> Product:
        packed = Rows(by_column.packed.at(0, within.first, blocking.dtype), by_column.packed.stride)
        rows = minimum(blocking.band - fetched.value, walk.fetched_rows)
        data = ahead.below(fetched.value)
        fetched.value += rows
        share = Ahead(data, walk.streams[0].itemsize, rows)
        return Product(tile, columns.length, by_column.rank, by_row.packed.address, packed, share)

    def multiply(method: Callable[..., None], arguments: Product) -> None:
        code.call(method.__name__, partial(_at_height, blocking, method), (band.length, arguments))

    by_row, by_column = walk.by_row, walk.by_column
    p, q = map(Rows, walk.tiles)  # the tile's kernel knows their stride
    row_in_buffer = (band.first - walk.box.first_row) & (walk.staged_rows - 1)
    with code.when(row_in_buffer == 0):
        _stage(code, walk, band, columns)
    streams = tuple(_tile_of(stream, band, columns, row_in_buffer) for stream in walk.streams)
    places = Places(columns.length, (p, q), streams, walk.scalars)
    model = product(walk.tiles[0], by_row.model, by_column.model)
    with code.when(by_row.model.matrix.address == 0):
        fetched.value = code.constant(0)  # without a model, the other products fetch it all
    total = code.call_at(walk.formula, Tile(band.length, places, model, walk.offset))
    for k, tile in enumerate(walk.tiles):
        with code.when(by_column.sums[k].matrix.address != 0):
            multiply(blocking.onto_columns, product(tile, by_row.partners[k], by_column.sums[k]))
        with code.when(by_row.sums[k].matrix.address != 0):
            multiply(blocking.onto_rows, product(tile, by_row.sums[k], by_column.partners[k]))
    return total


def _at_height(
    blocking: Blocking, method: Callable[..., None], code: Code, call: tuple[Value, Product]
) -> None:
    (rows, product), half = call, blocking.band // 2
    with code.either(rows > half) as branches:
        for branch, height in zip(branches, (blocking.band, half), strict=True):
            with branch:
                method(height, code, product)


def _stage(code: Code, walk: Walk, band: _Span, columns: _Span) -> None:
    rows = band.first, minimum(walk.box.row_stop - band.first, walk.staged_rows)
    for stream in each(code, walk.streams):
        with code.when(stream.stager != 0):
            source = stream.address, stream.down, stream.across, walk.height
            code.call_at(stream.stager, Staging(*source, *rows, *columns, stream.buffer))


def _tile_of(stream: Stream, band: _Span, columns: _Span, row_in_buffer: Value) -> Rows:
    staged, in_buffer = stream.stager != 0, stream.buffer.below(row_in_buffer)
    corner = stream.address + columns.first * stream.across.stride
    in_place = Rows(corner, stream.down.stride).below(band.first)
    return Rows(*(where(staged, *choices) for choices in zip(in_buffer, in_place, strict=True)))


def _ahead(blocking: Blocking, walk: Walk, band: _Span, columns: _Span) -> Rows:
    """Data that a later tile needs: the band below or, if transposed, a share of the next panel."""
    data = walk.streams[0]
    below = (band.first + blocking.band) * data.down.stride + columns.first * data.across.stride
    share = walk.panel * data.itemsize
    in_next_panel = (columns.first + walk.panel) * data.across.stride + band.first * share
    transposed = data.across.stride > data.down.stride
    return Rows(
        data.address + where(transposed, in_next_panel, below),
        where(transposed, share, data.down.stride),
    )
