"""Dense data, its mask and its weights as matrices that are read tile by tile."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import WHOLE, Array, Backend, Span
from ..model.cut import Cut


class Field(NamedTuple):
    """An array that broadcasts to the data, as a matrix over the modes in which it varies."""

    values: Array
    lookups: tuple[Array | None, Array | None] = (None, None)

    @classmethod
    def of(cls, backend: Backend, array: NDArray[Any], cut: Cut) -> "Field":
        parts = slice(cut.leading), slice(cut.leading, None)

        def lookup(part: slice) -> Array | None:
            own, full = array.shape[part], cut.model.shape[part]
            if math.prod(own) in (1, math.prod(full)):
                return None
            positions = np.arange(math.prod(own)).reshape(own)
            return backend.adopt(np.broadcast_to(positions, full).flatten())

        matrix = array.reshape([math.prod(array.shape[part]) for part in parts])
        return cls(backend.adopt(matrix), (lookup(parts[0]), lookup(parts[1])))

    def tile(self, backend: Backend, rows: Span, columns: Span) -> Array:
        """The values under a tile, with length 1 along a side where they do not vary."""
        (height, width), (by_row, by_column) = self.values.shape, self.lookups
        tile = backend.window(
            self.values,
            rows if by_row is None and height > 1 else WHOLE,
            columns if by_column is None and width > 1 else WHOLE,
        )
        if by_row is not None:
            tile = backend.take_rows(tile, backend.window(by_row, rows))
        if by_column is not None:
            tile = backend.xp.take(tile, backend.window(by_column, columns), axis=1)
        return tile


class Cells(NamedTuple):
    backend: Backend
    x: Array | None  # None is all zeros
    mask: Field | None = None
    weights: Field | None = None
    has_nan: bool = False
    unit: Array | None = None  # what to divide x by
    floor: Array | None = None  # after that division

    @property
    def weighted(self) -> bool:
        return self.has_nan or self.mask is not None or self.weights is not None

    @property
    def all_zeros(self) -> bool:
        return self.x is None and self.floor is None

    def stored(self, rows: Span, columns: Span) -> tuple[Array | None, Array | None, Array | None]:
        """A tile's values, mask and weights, as they are stored."""
        x = None if self.x is None else self.backend.window(self.x, rows, columns)
        mask, weights = (
            None if field is None else field.tile(self.backend, rows, columns)
            for field in (self.mask, self.weights)
        )
        return x, mask, weights
