"""The cells of a source that a sparse layout has to list."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sparse_tensor import SparseTensor
from .source import Source, values_at

_BOX_CELLS = 2**17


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


def storage_order(array: NDArray[Any]) -> list[int]:
    """The axes from the slowest in memory to the fastest."""
    axes = list(range(array.ndim))
    return axes if array.flags.c_contiguous else sorted(axes, key=lambda a: -abs(array.strides[a]))


def boxes(
    source: Source, whole: int | None = None, fibres: int = 1
) -> Iterator[tuple[tuple[int, ...], Any, Any, Any]]:
    """Walk dense data in small boxes: each one's corner, values, observed cells and weights.

    The mode `whole` is never cut, and a box then holds about `fibres` of its fibres, or more.
    """
    shape, room = source.shape, _BOX_CELLS
    if whole is not None:
        room = max(room // shape[whole], fibres)
    steps = list(shape)
    for axis in reversed(storage_order(source.values)):
        if axis != whole:
            steps[axis] = min(shape[axis], max(room, 1))
            room //= shape[axis]
    mask, weights = (
        None if a is None else np.broadcast_to(a, shape) for a in (source.mask, source.weights)
    )
    order = storage_order(source.values)
    for place in np.ndindex(*(-(-shape[axis] // steps[axis]) for axis in order)):
        corner = tuple(place[order.index(axis)] * step for axis, step in enumerate(steps))
        box = tuple(slice(start, start + step) for start, step in zip(corner, steps, strict=True))
        observed = None if mask is None else mask[box]
        if weights is not None:
            observed = weights[box] > 0 if observed is None else observed & (weights[box] > 0)
        yield corner, source.values[box], observed, None if weights is None else weights[box]
