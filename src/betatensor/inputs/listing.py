"""The cells of a source that a sparse layout has to list."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sparse_tensor import SparseTensor
from .boxes import boxes
from .source import Source, values_at


@dataclasses.dataclass(frozen=True)
class Listing:
    """Cells that neither the mask nor a zero weight hides. Their values may be NaN."""

    coords: NDArray[np.int64]
    values: NDArray[Any]
    weights: NDArray[Any] | None
    complete: bool  # whether all other cells are unobserved; if not, they are zeros

    def where(self, keep: NDArray[np.bool_]) -> "Listing":
        if keep.all():
            return self
        weights = None if self.weights is None else self.weights[keep]
        return Listing(self.coords[keep], self.values[keep], weights, self.complete)


def listing_of(source: Source, complete: bool = False) -> Listing:
    """List the source's cells. `complete` asks a dense source for every observed cell."""
    selectors = [a for a in (source.mask, source.weights) if isinstance(a, SparseTensor)]
    if selectors:
        coords, complete = selectors[0].coords, True
        values = values_at(source.values, coords)
    elif isinstance(source.values, SparseTensor):
        coords, values = source.values.coords, source.values.values
    else:
        coords = _dense_coords(source, complete)
        values = values_at(source.values, coords)
    weights = None if source.weights is None else values_at(source.weights, coords)
    keep = ~np.isnan(values) if complete else values != 0
    for selector in (None if source.mask is None else values_at(source.mask, coords), weights):
        if selector is not None:
            keep &= selector != 0
    return Listing(coords, values, weights, complete).where(keep)


def _dense_coords(source: Source, complete: bool) -> NDArray[np.int64]:
    found = []
    for corner, x, observed, _ in boxes(source):
        wanted = ~np.isnan(x) if complete else x != 0
        cells = np.flatnonzero(wanted if observed is None else wanted & observed)
        found.append(np.stack(np.unravel_index(cells, x.shape), axis=1) + corner)
    return np.concatenate(found)
