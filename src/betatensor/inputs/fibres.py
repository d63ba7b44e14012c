"""A mode's unfolding, a few columns at a time, so that it never exists whole."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from ..backends import Array, backend_of, to_numpy
from ..sparse_tensor import cell_keys
from .boxes import boxes
from .listing import listing_of
from .source import Source

_FEWEST_ENTRIES = 2**14  # in a piece of sparse data


class Unfolding:
    """The data over its mean. Unobserved cells read as 1, or as 0 where they are not listed."""

    def __init__(self, source: Source, mode: int, mean: float) -> None:
        self._source, self._mode, self._mean = source, mode, mean
        self.rows = source.shape[mode]
        self._sparse = list(self._listed_pieces()) if source.is_listed else None

    def total(self, term: Callable[[Any], Array], columns: int) -> NDArray[Any]:
        """The sum of `term` over pieces of about `columns` columns or more, dense or sparse."""
        pieces = self._dense_pieces(columns) if self._sparse is None else iter(self._sparse)
        total = np.array(to_numpy(term(next(pieces))), np.float64)
        for piece in pieces:
            total += to_numpy(term(piece))
        return total

    def _dense_pieces(self, columns: int) -> Iterator[Array]:
        for _, values, observed, _ in boxes(self._source, self._mode, columns):
            backend = backend_of(values)
            xp = backend.xp
            with np.errstate(all="ignore"):  # hidden cells may hold anything
                scaled = backend.widen(values) / self._mean
            known = scaled == scaled if observed is None else observed & (scaled == scaled)
            if not xp.all(known):
                scaled = xp.where(known, scaled, 1.0)
            yield xp.reshape(xp.moveaxis(scaled, self._mode, 0), (self.rows, -1))

    def _listed_pieces(self) -> Iterator[Any]:
        """Only the columns that have an entry."""
        listing, shape = listing_of(self._source), self._source.shape
        others = [mode for mode in range(len(shape)) if mode != self._mode]
        keys = cell_keys(listing.coords[:, others], tuple(shape[mode] for mode in others))
        order = np.argsort(keys)
        keys = keys[order]
        step, start = max(_FEWEST_ENTRIES, self.rows), 0
        if not len(keys):
            yield scipy.sparse.csc_array((self.rows, 1))
        while start < len(keys):
            stop = int(np.searchsorted(keys, keys[min(start + step, len(keys)) - 1], "right"))
            entries = order[start:stop]
            values = np.nan_to_num(listing.values[entries] / np.float64(self._mean), nan=1.0)
            edges = np.flatnonzero(np.diff(keys[start:stop], prepend=-1, append=-1))
            matrix = values, listing.coords[entries, self._mode], edges
            yield scipy.sparse.csc_array(matrix, shape=(self.rows, len(edges) - 1))
            start = stop
