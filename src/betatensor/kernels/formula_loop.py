"""A traced formula on vectors of cells, and the loop that runs it along one row."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .language.code import Code, Int, Rows, Variable
from .language.values import Value, joined, pieces, total, where
from .running.compiler import Kernel, compiled

# Takes the model's values, each stream's values and each scalar; any may be None. Returns two
# arrays to keep and one to add up; any may be None. It must be hashable: it names its kernel.
Formula = Callable[..., Sequence[Any]]
Types = tuple[np.dtype[Any] | None, ...]


class Signature(NamedTuple):
    """The types that a formula meets. None is an argument that is None, or a result to drop."""

    working: np.dtype[Any]
    has_model: bool
    kept: Types
    streams: Types
    scalars: Types


class Places(NamedTuple):
    """Where a formula's arguments and results lie. `kept` is padded to whole steps."""

    columns: Int
    kept: tuple[Rows, Rows]
    streams: tuple[Rows, ...]
    scalars: tuple[Int, ...]

    @classmethod
    def example(cls, types: Signature) -> "Places":
        return cls(0, (Rows(), Rows()), (Rows(),) * len(types.streams), (0,) * len(types.scalars))


def types_of(arrays: Sequence[Any]) -> Types:
    return tuple(None if array is None else array.dtype for array in arrays)


def row_kernel(formula: Formula, types: Signature) -> Kernel:
    """It takes `Places` and the address of the model's values, and returns the formula's sum."""
    return compiled(apply_along_row, (formula, types), (Places.example(types), 0))


def apply_along_row(
    formula: Formula, types: Signature, code: Code, call: tuple[Places, Int]
) -> Value:
    (places, model), dtype = call, types.working
    step = 2 * code.machine.step(dtype)  # a formula is a long chain, so many must run side by side
    visits, whole = Visits(formula, types, code, places), places.columns & -step

    def visit(column: Value, width: int, ragged: bool) -> None:
        y = code.load(model + column * dtype.itemsize, dtype, width)
        visits.visit([0], column, width, y, ragged)

    for column in code.range(0, whole, step):
        visit(column, step, ragged=False)
    for column in code.range(whole, places.columns, visits.lanes):
        visit(column, visits.lanes, ragged=True)
    return visits.total()


class Visits:
    """Applies the formula to some cells, stores what it keeps, and adds up its sum."""

    def __init__(self, formula: Formula, types: Signature, code: Code, places: Places) -> None:
        self._formula, self._types, self._code, self._places = formula, types, code, places
        self.lanes = code.machine.lanes(types.working)
        self._scalars = [
            None if dtype is None else code.load(address, dtype)
            for address, dtype in zip(places.scalars, types.scalars, strict=True)
        ]
        self._sums = Variable(code.zeros(types.working, self.lanes))

    def visit(
        self, rows: Sequence[Int], column: Value, width: int, y: Value, ragged: bool = False
    ) -> None:
        """The model `y` is one vector, with `width` cells from each of the `rows`.

        A `ragged` visit, of one row, may pass its end. Lanes there keep 0, and add nothing.
        """
        code, types, places = self._code, self._types, self._places
        count = places.columns - column if ragged else None

        def read(stream: Rows, dtype: np.dtype[Any]) -> Value:
            return joined(
                [code.load(stream.at(r, column, dtype), dtype, width, count) for r in rows]
            )

        def inside(value: Value) -> Value:
            value = value.spread(y.lanes)
            return value if count is None else where(code.first_lanes(count, width), value, 0.0)

        streams = [
            None if dtype is None else read(stream, dtype)
            for stream, dtype in zip(places.streams, types.streams, strict=True)
        ]
        *kept, term = self._formula(y if types.has_model else None, *streams, *self._scalars)
        for place, dtype, value in zip(places.kept, types.kept, kept, strict=True):
            if dtype is not None and value is not None:
                stored = pieces(inside(value).astype(dtype), width)
                for row, piece in zip(rows, stored, strict=True):
                    code.store(place.at(row, column, dtype), piece)
        if term is not None:
            for piece in pieces(inside(term), self.lanes):
                self._sums.value += piece

    def total(self) -> Value:
        return total(self._sums.value.astype(np.float64))
