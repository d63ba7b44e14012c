"""Cells that fixed entries cannot model. Up to β = α, one of them can outweigh all the others."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, beside
from ..inputs.boxes import boxes
from ..inputs.listing import listing_of
from ..inputs.source import Source
from ..messages import counted, warn
from ..model import Model
from ..model.evaluation import at_cells, whole
from ..sparse_tensor import SparseTensor
from .blocks import HOST, HostBlocks, scaled_to_mean
from .dataset import Dataset
from .task import Task

# A cell is out of reach where the average model is below these shares of the mean and of the cell.
# At β = α its loss grows only with the logarithm, so there the first is smaller.
OF_THE_MEAN, _OF_THE_MEAN_AT_ALPHA, _OF_THE_CELL = 1e-4, 1e-6, 1e-3
_FEW_CELLS = 2**20


def reachable(dataset: Dataset, task: Task, warns: bool = True) -> Dataset:
    """`dataset`, with any cells that no choice of the free entries can model made unobserved."""
    settings, source = dataset.settings, dataset.source
    if settings.beta > settings.alpha or not any(mask.any() for mask in task.fixed):
        return dataset
    dataset.check()
    share = OF_THE_MEAN if settings.beta < settings.alpha else _OF_THE_MEAN_AT_ALPHA
    reach = _Reach.of(task, dataset.survey.mean, share)
    if reach.is_everywhere:
        return dataset
    count, hidden = _hiding_listed(source, reach) if source.is_listed else _hiding(source, reach)
    if count in (0, dataset.survey.observed):
        return dataset
    if warns:
        warn(
            "The fixed factors or core make the model nearly zero at "
            f"{counted(count, 'positive cell')}, which would dominate the loss, so this call "
            "leaves them out. To model them, fit this data again with nothing fixed."
        )
    return Dataset(hidden, settings, reused=True)


@dataclasses.dataclass(frozen=True)
class _Reach:
    """The model with all free entries alike, at the mean of the data."""

    model: Model  # a mode has length 1 if nothing that is fixed varies along it
    blocks: HostBlocks
    least: float

    @classmethod
    @np.errstate(under="ignore")
    def of(cls, task: Task, mean: float, share: float) -> "_Reach":
        assert task.given is not None
        model, blocks = task.model, []
        lengths = enumerate(model.shape)
        shape = [n if any(task.fixed[k].any() for k in model.holders(m)) else 1 for m, n in lengths]
        model, axis = model.resized(shape), 0 if model.kind == "cp" else None
        for k, (fixed, given) in enumerate(zip(task.fixed, task.given, strict=True)):
            known = np.nan_to_num(given) if fixed.any() else np.zeros(model.block_shapes[k])
            # The units of CP's columns are arbitrary. A free entry can match the largest of them.
            largest = known.max(axis)
            blocks.append(np.where(fixed, known / np.where(largest > 0, largest, 1), 1.0))
        return cls(model, scaled_to_mean(model, blocks, range(len(blocks)), mean), share * mean)

    @property
    def is_everywhere(self) -> bool:
        """Whether that is plain without a look at the data."""
        is_small = math.prod(self.model.shape) <= _FEW_CELLS
        return is_small and whole(HOST, self.model, tuple(self.blocks)).min() >= self.least

    def excludes(self, x: Array, y: Array) -> Array:
        return (y < self.least) & (y / _OF_THE_CELL < x)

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
        return whole(HOST, self.model.resized(lengths), tuple(parts))

    def at(self, cells: NDArray[np.int64]) -> NDArray[Any]:
        varies = np.array(self.model.shape) > 1
        return at_cells(HOST, self.model, tuple(self.blocks), cells * varies)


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
