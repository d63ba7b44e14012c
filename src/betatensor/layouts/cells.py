"""Dense data, its mask and its weights as matrices that are read tile by tile."""

import math
from typing import NamedTuple

import numpy as np

from ..backends import WHOLE, Array, Backend, Span
from ..model.cut import Cut


class Field(NamedTuple):
    """An array that broadcasts to the data, as a matrix over the modes in which it varies."""

    values: Array
    shape: tuple[int, ...]  # of the matrix; `values` may still have the data's order
    lookups: tuple[Array | None, Array | None] = (None, None)

    @classmethod
    def of(cls, backend: Backend, array: Array, cut: Cut) -> "Field":
        """Where `array` is divided among devices, `cut` is that of one part."""
        lengths = backend.part_shape(array) or tuple(array.shape)
        parts = slice(cut.leading), slice(cut.leading, None)

        def lookup(part: slice) -> Array | None:
            stored, full = lengths[part], cut.model.shape[part]
            if math.prod(stored) in (1, math.prod(full)):
                return None
            positions = np.arange(math.prod(stored)).reshape(stored)
            return backend.adopt(np.broadcast_to(positions, full).flatten())

        shape = tuple(math.prod(lengths[part]) for part in parts)
        return cls(array, shape, (lookup(parts[0]), lookup(parts[1])))

    def tile(self, backend: Backend, rows: Span, columns: Span) -> Array:
        """The values under a tile, with length 1 along a side where they do not vary."""
        (height, width), (by_row, by_column) = self.shape, self.lookups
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

    def as_matrices(self, cut: Cut) -> "Cells":
        """Outside compiled code, JAX would copy each array to reshape it."""
        reshape = self.backend.xp.reshape
        mask, weights = (
            field and field._replace(values=reshape(field.values, field.shape))
            for field in (self.mask, self.weights)
        )
        x = None if self.x is None else reshape(self.x, cut.shape)
        return self._replace(x=x, mask=mask, weights=weights)

    def stored(self, rows: Span, columns: Span) -> tuple[Array | None, Array | None, Array | None]:
        """A tile's values, mask and weights, as they are stored."""
        x = None if self.x is None else self.backend.window(self.x, rows, columns)
        mask, weights = (
            None if field is None else field.tile(self.backend, rows, columns)
            for field in (self.mask, self.weights)
        )
        return x, mask, weights
