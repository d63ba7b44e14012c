"""A walk over dense data in small boxes, on whichever device has them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, backend_class, backend_of, library_of
from .source import Source

_BOX_CELLS = 2**17


class Box(NamedTuple):
    corner: tuple[int, ...]
    values: Array
    observed: Array | None  # by the mask and the weights
    weights: Array | None


def storage_order(array: Array) -> list[int]:
    """The axes from the slowest in memory to the fastest."""
    axes, strides = list(range(array.ndim)), backend_class(library_of(array)).strides(array)
    if strides is None:
        return axes
    # An axis of length 1 may have any stride, and one that was broadcast has none.
    moving = [axis for axis in axes if array.shape[axis] > 1]
    ranked = iter(sorted(moving, key=lambda axis: -abs(strides[axis])))
    return [next(ranked) if axis in moving else axis for axis in axes]


def boxes(source: Source, whole: int | None = None, fibres: int = 1) -> Iterator[Box]:
    """The mode `whole` is never cut, and a box then holds about `fibres` of its fibres, or more."""
    for origin, part in _parts(source, whole):
        backend, shape, order = backend_of(part.values), part.shape, storage_order(part.values)
        room = backend.tile_cells if backend.is_remote else _BOX_CELLS
        if whole is not None:
            room = max(room // shape[whole], fibres)
        steps = list(shape)
        for axis in reversed(order):
            if axis != whole:
                steps[axis] = min(shape[axis], max(room, 1))
                room //= shape[axis]
        for place in np.ndindex(*(-(-shape[axis] // steps[axis]) for axis in order)):
            starts = [place[order.index(axis)] * step for axis, step in enumerate(steps)]
            spans = [slice(a, min(a + b, n)) for a, b, n in zip(starts, steps, shape, strict=True)]
            corner = tuple(a + b for a, b in zip(origin, starts, strict=True))
            yield _box(backend.xp, part, spans, corner)


def _box(xp: Any, source: Source, spans: Sequence[slice], corner: tuple[int, ...]) -> Box:
    values = source.values[tuple(spans)]

    def under(array: Array | None) -> Array | None:
        if array is None:
            return None
        cuts = (span if n > 1 else slice(None) for span, n in zip(spans, array.shape, strict=True))
        return xp.broadcast_to(array[tuple(cuts)], values.shape)

    observed, weights = under(source.mask), under(source.weights)
    if weights is not None:
        weighs = xp.astype(weights, xp.bool)
        observed = weighs if observed is None else observed & weighs
    return Box(corner, values, observed, weights)


def _parts(source: Source, whole: int | None) -> Iterator[tuple[tuple[int, ...], Source]]:
    """What each device holds, with its corner; or all of it, if that would cut the mode `whole`."""
    backend = backend_of(source.values)
    shape = backend.part_shape(source.values)
    if shape is None or (whole is not None and shape[whole] < source.shape[whole]):
        yield (0,) * len(source.shape), source
        return
    for corner, values in backend.parts(source.values):
        mask, weights = (_part_beside(a, values) for a in (source.mask, source.weights))
        yield corner, Source(values, mask, weights)


def _part_beside(array: Array | None, values: Array) -> Array | None:
    return None if array is None else backend_of(array).part_on(array, values.device)
