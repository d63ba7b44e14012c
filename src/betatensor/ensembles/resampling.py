"""The data that each fit of an ensemble sees. It is drawn from a source on the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import one_of
from ..inputs.copies import Copies
from ..inputs.lining_up import Arrangement
from ..inputs.source import Source
from ..labels import Axes, Axis
from ..messages import counted
from ..problem.dataset import Data
from ..problem.starts.start import Draw, Task
from ..sparse_tensor import SparseTensor, on_cells_of

_LARGEST_COUNT = 1e18  # of a Poisson draw in NumPy


@dataclasses.dataclass(frozen=True)
class Counts:
    """Each cell, redrawn from a Poisson distribution around it."""

    seed: int

    def __call__(self, source: Source) -> Source:
        values = source.values
        if isinstance(values, SparseTensor):
            values = on_cells_of(values, self._redrawn(values.values))
        elif source.is_sharded:
            values = values.map_blocks(
                _chunk_redrawn, seed=self.seed, meta=np.empty((0,) * values.ndim)
            )
        else:
            values = self._redrawn(values)
        return dataclasses.replace(source, values=values, copies=Copies())

    def _redrawn(self, values: NDArray[Any], *place: int) -> NDArray[Any]:
        is_count = (values >= 0) & (
            values < np.float64(_LARGEST_COUNT)
        )  # hidden cells hold anything
        drawn = np.random.default_rng([self.seed, *place]).poisson(np.where(is_count, values, 0))
        return np.where(is_count, drawn, values).astype(np.float64)


def _chunk_redrawn(chunk: Any, seed: int, block_id: Any = None) -> NDArray[Any]:
    values = Source.of(chunk).densified().values if chunk.size else np.zeros(chunk.shape)
    return Counts(seed)._redrawn(values, *block_id)


@dataclasses.dataclass(frozen=True, eq=False)
class Half:
    """Some of the samples."""

    mode: int
    rows: NDArray[np.intp]

    def __call__(self, source: Source) -> Source:
        order = len(source.shape)
        rows = [self.rows if mode == self.mode else None for mode in range(order)]
        taken = Arrangement(range(order), rows, order).apply
        values, mask, weights = map(taken, (source.values, source.mask, source.weights))
        return Source(values, mask, weights, self.axes(source), source.home)

    def axes(self, source: Source) -> Axes:
        """Samples without labels are labelled by their positions in the whole."""
        axes = list(source.axes or map(Axis, source.shape))
        whole = axes[self.mode]
        labels = self.rows if whole.labels is None else whole.labels[self.rows]
        axes[self.mode] = dataclasses.replace(whole, length=len(self.rows), labels=labels)
        return tuple(axes)


def check_resample(resample: Any, data: Data, mode: int, tasks: list[Task]) -> None:
    settings, survey = data.settings, data.survey
    if resample is None:
        return
    if one_of("resample, if not None,", resample, ("counts", "halves")) == "counts":
        if survey.negative:
            raise ValueError(
                "resample='counts' redraws counts, but x has "
                f"{counted(survey.negative, 'negative cell')}. Use resample='halves'."
            )
        if settings.beta <= 0 and settings.floor is None:
            raise ValueError(
                f"resample='counts' can draw zeros, where the divergence is infinite at "
                f"beta={settings.beta:g}. Set floor, or use resample='halves'."
            )
    elif data.source.shape[mode] < 2:
        raise ValueError(
            f"resample='halves' needs at least 2 samples, but mode {mode} has length 1. "
            "Name the mode of the samples with mode."
        )
    elif any(task.given and not np.isnan(task.given[mode]).all() for task in tasks):
        raise ValueError(
            "resample='halves' gives each fit different samples, so init cannot give the factor "
            f"of mode {mode}. Leave that factor out of init or, if the samples are in another "
            "mode, set mode."
        )


def resamples_for(
    resample: str | None, data: Data, mode: int, rng: np.random.Generator
) -> Sequence[Counts | Half | None]:
    """One for each start. All ranks share them, so that they differ by the rank alone."""
    count = data.settings.n_starts
    if resample == "counts":
        return [Counts(int(seed)) for seed in rng.integers(2**63, size=count)]
    if resample == "halves":
        orders = (rng.permutation(data.source.shape[mode]) for _ in range(0, count, 2))
        halves = (half for order in orders for half in np.array_split(order, 2))
        return [Half(mode, np.sort(rows)) for rows in halves][:count]
    return [None] * count


def resampled(draw: Draw, resample: Counts | Half | None) -> Draw:
    blocks = list(draw.blocks)
    if isinstance(resample, Half) and blocks:
        blocks[resample.mode] = blocks[resample.mode][resample.rows]
    return Draw(blocks, resample)
