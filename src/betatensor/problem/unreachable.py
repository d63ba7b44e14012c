"""Cells that fixed entries cannot model. Below β = α, one of them can outweigh all the others."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, beside
from ..backends.numpy import NumpyBackend
from ..inputs.boxes import boxes
from ..inputs.listing import listing_of
from ..inputs.source import Source
from ..messages import counted, warn
from ..model import Model
from ..model.evaluation import at_cells, whole
from ..sparse_tensor import SparseTensor
from .dataset import Data
from .scaling import HostBlocks, scaled_to_mean
from .starts.start import Task
from .task import Unknowns

# A cell is out of reach where the average model is below both of these shares.
_OF_THE_MEAN, _OF_THE_CELL = 1e-4, 1e-3
_HOST = NumpyBackend("float64")


def within_reach(data: Data, task: Task) -> Data:
    """`data`, with any cells that no choice of the free blocks can model made unobserved."""
    settings, source, survey = data.settings, data.source, data.survey
    model, unknowns = task.model, task.unknowns
    is_fixed_in_part = unknowns.pins or 0 < len(unknowns.free) < len(model.terms)
    if settings.beta >= settings.alpha or task.given is None or not is_fixed_in_part:
        return data
    blocks = [np.nan_to_num(block, nan=1.0) for block in task.given]
    survey.check(settings.alpha, settings.beta, settings.floor)
    reach = _Reach.of(model, blocks, unknowns, survey.mean)
    count, hidden = _hiding_listed(source, reach) if source.is_listed else _hiding(source, reach)
    if count in (0, survey.observed):
        return data
    warn(
        "The fixed factors or core make the model nearly zero at "
        f"{counted(count, 'positive cell')}, which would dominate the loss, so the fit leaves them "
        "out. To model them, fit this data again with nothing fixed."
    )
    return Data(hidden, settings)


@dataclasses.dataclass(frozen=True)
class _Reach:
    """The model with its free blocks averaged over their own modes, at the mean of the data."""

    model: Model
    blocks: HostBlocks
    mean: float

    @classmethod
    def of(cls, model: Model, blocks: HostBlocks, unknowns: Unknowns, mean: float) -> "_Reach":
        free, pins = unknowns.free, unknowns.pins
        wholly_free = set(free) - pins.keys()
        is_own = {m: set(model.holders(i)) <= wholly_free for i, m in enumerate(model.modes)}
        averaged = list(blocks)
        for k in free:
            axes = tuple(axis for axis, index in enumerate(model.terms[k]) if is_own.get(index))
            # A free entry can grow, so its being zero puts nothing out of reach.
            growth = (blocks[k].mean() or 1.0) / 100 * ~pins.get(k, np.False_)
            averaged[k] = blocks[k].mean(axes, keepdims=True) + growth
        shape = [1 if is_own[mode] else model.sizes[mode] for mode in model.modes]
        small = model.resized(shape)
        return cls(small, scaled_to_mean(small, averaged, free, mean), mean)

    def excludes(self, x: Array, y: Array) -> Array:
        return (y < _OF_THE_MEAN * self.mean) & (y / _OF_THE_CELL < x)

    def in_box(self, corner: Sequence[int], shape: Sequence[int]) -> NDArray[Any]:
        spans, lengths = {}, []
        for mode, start, length in zip(self.model.modes, corner, shape, strict=True):
            varies = self.model.sizes[mode] > 1
            spans[mode] = slice(start, start + length) if varies else slice(None)
            lengths.append(length if varies else 1)
        parts = (
            block[tuple(spans.get(index, slice(None)) for index in term)]
            for block, term in zip(self.blocks, self.model.terms, strict=True)
        )
        return whole(_HOST, self.model.resized(lengths), tuple(parts))

    def at(self, cells: NDArray[np.int64]) -> NDArray[Any]:
        varies = np.array(self.model.shape) > 1
        return at_cells(_HOST, self.model, tuple(self.blocks), cells * varies)


def _hiding_listed(source: Source, reach: _Reach) -> tuple[int, Source]:
    listing = listing_of(source)
    excluded = reach.excludes(listing.values, reach.at(listing.coords))
    values = SparseTensor(listing.coords, np.where(excluded, np.nan, listing.values), source.shape)
    return int(excluded.sum()), dataclasses.replace(source, values=values)


def _hiding(source: Source, reach: _Reach) -> tuple[int, Source]:
    with beside(source.values) as backend:
        if source.is_sharded:
            meta = np.empty((0,) * len(source.shape), bool)
            excluded = source.values.map_blocks(_excluded_in_chunk, reach=reach, meta=meta)
        elif backend.is_remote:
            y = whole(backend, reach.model, tuple(map(backend.floats, reach.blocks)))
            excluded = reach.excludes(source.values, y)
        else:
            excluded = _excluded(source.values, reach, corner=[0] * len(source.shape))
        seen = source.observing(excluded).mask
        if source.weights is not None:
            seen = seen & (source.weights != 0)
        count = int(backend.xp.count_nonzero(seen))
        return count, source.observing(~excluded) if count else source


def _excluded_in_chunk(chunk: Any, reach: _Reach, block_info: Any = None) -> NDArray[np.bool_]:
    if not math.prod(chunk.shape):
        return np.zeros(chunk.shape, bool)
    corner = [start for start, _ in block_info[0]["array-location"]]
    return _excluded(Source.of(chunk).densified().values, reach, corner)


def _excluded(x: NDArray[Any], reach: _Reach, corner: Sequence[int]) -> NDArray[np.bool_]:
    excluded = np.zeros(x.shape, bool)
    for within, values, _, _ in boxes(Source(x)):
        y = reach.in_box(np.add(corner, within).tolist(), values.shape)
        box = tuple(map(slice, within, np.add(within, values.shape)))
        excluded[box] = reach.excludes(values, y)
    return excluded
