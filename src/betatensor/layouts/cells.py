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

    def read(self, rows: Span, columns: Span) -> tuple[Array | None, Array | None]:
        """A tile's values and weights in the working precision; unobserved cells weigh 0."""
        backend, x, weights = self.backend, None, None
        if self.x is not None:
            x = self._converted(backend.window(self.x, rows, columns))
        if self.weighted:
            observed, weights = self._weights(x, rows, columns)
            weights = self._spread(weights, rows, columns)
            x = None if x is None else backend.zero_unless(observed, x)
        if self.floor is None:
            return x, weights
        floored = self.floor if x is None else backend.xp.maximum(x, self.floor)
        return self._spread(floored, rows, columns), weights

    def _converted(self, x: Array) -> Array:
        xp, dtype = self.backend.xp, self.backend.dtype
        if self.unit is not None:
            x = x / self.unit  # first, in case the values lie beyond the working precision
        return x if x.dtype == dtype else xp.astype(x, dtype)

    def _weights(self, x: Array, rows: Span, columns: Span) -> tuple[Array, Array]:
        backend, xp = self.backend, self.backend.xp
        observed = None if self.mask is None else self.mask.tile(backend, rows, columns)
        if self.has_nan:
            observed = x == x if observed is None else observed & (x == x)
        if self.weights is None:
            return observed, xp.astype(observed, backend.dtype)
        weights = xp.astype(self.weights.tile(backend, rows, columns), backend.dtype, copy=False)
        if observed is not None:
            weights = weights * xp.astype(observed, backend.dtype)
        return weights > 0, weights

    def _spread(self, tile: Array, rows: Span, columns: Span) -> Array:
        shape = self.backend.length_of(rows), self.backend.length_of(columns)
        if tile.shape == shape:
            return tile
        return self.backend.compact(self.backend.xp.broadcast_to(tile, shape), shape)
