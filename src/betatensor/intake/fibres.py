"""A mode's unfolding, a few columns at a time, so that it never exists whole."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..extras import require
from ..sparse_tensor import SparseTensor, cell_keys
from .listing import boxes, listing_of
from .source import Source

_FEWEST_ENTRIES = 2**14  # in a piece of sparse data


class Unfolding:
    """The data over its mean. Unobserved cells read as 1, or as 0 where they are not listed."""

    def __init__(self, source: Source, mode: int, mean: float) -> None:
        self._source, self._mode, self._mean = source, mode, mean
        self.rows = source.shape[mode]
        self._sparse = list(self._listed_pieces()) if self._is_local_list else None

    @property
    def _is_local_list(self) -> bool:
        return self._source.is_listed and not self._source.is_sharded

    def total(self, term: Callable[[Any], NDArray[Any]], columns: int) -> NDArray[Any]:
        """The sum of `term` over pieces of about `columns` columns or more, dense or sparse."""
        if self._source.is_sharded:
            return self._total_of_chunks(term, columns)
        pieces = self._dense_pieces(columns) if self._sparse is None else iter(self._sparse)
        total = term(next(pieces))
        for piece in pieces:
            total += term(piece)
        return total

    def _dense_pieces(self, columns: int) -> Iterator[NDArray[np.float64]]:
        for _, values, observed, _ in boxes(self._source, self._mode, columns):
            with np.errstate(all="ignore"):  # hidden cells may hold anything
                scaled = np.divide(values, self._mean, dtype=np.float64)
            known = scaled == scaled if observed is None else observed & (scaled == scaled)
            if not known.all():
                scaled[~known] = 1.0
            yield np.moveaxis(scaled, self._mode, 0).reshape(self.rows, -1)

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

    def _total_of_chunks(self, term: Callable[[Any], NDArray[Any]], columns: int) -> NDArray[Any]:
        dask_array, source = require("dask.array", "dask"), self._source
        chunks = {m: -1 if m == self._mode else "auto" for m in range(len(source.shape))}
        x = source.values.rechunk(chunks)
        grids = [x.to_delayed().ravel()]
        for array in (source.mask, source.weights):
            assert not isinstance(array, SparseTensor)
            if array is None:
                grids.append([None] * x.npartitions)
            else:
                spread = dask_array.broadcast_to(dask_array.asarray(array), x.shape)
                grids.append(spread.rechunk(x.chunks).to_delayed().ravel())
        task = require("dask", "dask").delayed(_total_of_chunk)
        parts = (task(c, self._mode, self._mean, term, columns) for c in zip(*grids, strict=True))
        return sum(parts).compute()  # type: ignore[union-attr]


def _total_of_chunk(
    chunk: tuple[Any, ...], mode: int, mean: float, term: Callable[[Any], Any], columns: int
) -> NDArray[Any]:
    return Unfolding(Source.of(*chunk), mode, mean).total(term, columns)
