"""The loop that runs a traced formula over a tile."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .code import Code, Int, Rows, Variable
from .compiler import Kernel, compiled
from .values import Value, total, where

# Takes the model's values, each stream's values and each scalar; any may be None. Returns two
# arrays to keep and one to add up; any may be None. It must be hashable: it names its kernel.
Formula = Callable[..., Sequence[Any]]
Types = tuple[np.dtype[Any] | None, ...]


class Tile(NamedTuple):
    """What a formula's kernel takes. `model` and `kept` are padded to whole steps."""

    rows: Int
    columns: Int
    model: Rows
    kept: tuple[Rows, Rows]
    streams: tuple[Rows, ...]
    scalars: tuple[Int, ...]


class Signature(NamedTuple):
    """The types that a formula meets. None is an argument that is None, or a result to drop."""

    working: np.dtype[Any]
    has_model: bool
    kept: Types
    streams: Types
    scalars: Types


def types_of(arrays: Sequence[Any]) -> Types:
    return tuple(None if array is None else array.dtype for array in arrays)


def formula_kernel(formula: Formula, types: Signature) -> Kernel:
    streams, scalars = (Rows(),) * len(types.streams), (0,) * len(types.scalars)
    example = Tile(0, 0, Rows(), (Rows(), Rows()), streams, scalars)
    return compiled(apply_formula, (formula, types), example)


def apply_formula(formula: Formula, types: Signature, code: Code, tile: Tile) -> Value:
    """Run `formula` over a tile. Lanes past its last column keep 0, and add nothing to the sum."""
    working, lanes = types.working, code.machine.lanes(types.working)
    step = code.machine.step(working)
    scalars = [
        None if dtype is None else code.load(address, dtype)
        for address, dtype in zip(tile.scalars, types.scalars, strict=True)
    ]

    def visit(row: Value, column: Value, width: int, count: Value | None) -> Value | None:
        def place(rows: Rows, dtype: np.dtype[Any]) -> Value:
            return rows.address + row * rows.stride + column * dtype.itemsize

        def inside(value: Value) -> Value:
            value = value.spread(width)
            return value if count is None else where(code.first_lanes(count, width), value, 0.0)

        y = code.load(place(tile.model, working), working, width) if types.has_model else None
        streams = [
            None if dtype is None else code.load(place(rows, dtype), dtype, width, count)
            for rows, dtype in zip(tile.streams, types.streams, strict=True)
        ]
        *kept, term = formula(y, *streams, *scalars)
        for rows, dtype, value in zip(tile.kept, types.kept, kept, strict=True):
            if dtype is not None and value is not None:
                code.store(place(rows, dtype), inside(value).astype(dtype))
        return None if term is None else inside(term)

    sums, ragged_sums = (Variable(code.zeros(working, width)) for width in (step, lanes))
    whole, padded = tile.columns & -step, (tile.columns + (step - 1)) & -step
    for row in code.range(0, tile.rows):
        for column in code.range(0, whole, step):
            if (term := visit(row, column, step, None)) is not None:
                sums.value += term
        for column in code.range(whole, padded, lanes):
            if (term := visit(row, column, lanes, tile.columns - column)) is not None:
                ragged_sums.value += term
    return total(sums.value.astype(np.float64)) + total(ragged_sums.value.astype(np.float64))
