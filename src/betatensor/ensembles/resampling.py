"""The data that each fit of an ensemble sees. It is drawn from a source on the host."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..inputs.source import Copies, Slices, Source
from ..inputs.survey import has_whole_numbers
from ..messages import counted
from ..problem.dataset import Dataset
from ..problem.problem import opened
from ..problem.starts.start import starts_for
from ..problem.task import Task
from ..problem.unreachable import reachable
from ..runs.runner import Runner
from ..sparse_tensor import SparseTensor, on_cells_of

_LARGEST_COUNT = 1e18  # of a Poisson draw in NumPy
_FEWEST_SAMPLES = 10  # to halve
_OVERDISPERSED, _ROUGH_TOL = 1.5, 1e-4


def _with_counts_redrawn(source: Source, seed: int) -> Source:
    values = source.values
    if isinstance(values, SparseTensor):
        values = on_cells_of(values, _redrawn(values.values, seed))
    elif source.is_sharded:
        values = values.map_blocks(_chunk_redrawn, seed=seed, meta=np.empty((0,) * values.ndim))
    else:
        values = _redrawn(values, seed)
    return dataclasses.replace(source, values=values, copies=Copies())


def _chunk_redrawn(chunk: Any, seed: int, block_id: Any = None) -> NDArray[Any]:
    values = Source.of(chunk).densified().values if chunk.size else np.zeros(chunk.shape)
    return _redrawn(values, seed, *block_id)


def _redrawn(values: NDArray[Any], *seeds: int) -> NDArray[Any]:
    """Each cell from a Poisson distribution around it. Hidden cells may hold anything."""
    is_count = (values >= 0) & (values < np.float64(_LARGEST_COUNT))
    drawn = np.random.default_rng(seeds).poisson(np.where(is_count, values, 0))
    return np.where(is_count, drawn, values).astype(np.float64)


class Resample(NamedTuple):
    """As `Start` has them."""

    slices: Slices | None = None
    redraw: Callable[[Source], Source] | None = None


def resamples_for(
    resample: Any, block: int, dataset: Dataset, mode: int, rng: np.random.Generator
) -> list[Resample]:
    """One for each start. All ranks share them, so that they differ by the rank alone."""
    count, length = dataset.settings.n_starts, dataset.source.shape[mode]
    if resample is None:
        return [Resample()] * count
    if resample == "counts":
        if obstacle := _obstacle_to_counts(dataset):
            raise ValueError(f"resample='counts' {obstacle}. Use resample='halves'.")
        seeds = rng.integers(2**63, size=count).tolist()
        return [Resample(redraw=partial(_with_counts_redrawn, seed=seed)) for seed in seeds]
    if length < 2:
        raise ValueError(
            f"resample={resample!r} needs at least 2 samples, but mode {mode} has length 1. "
            "Name the mode of the samples with mode."
        )
    if resample == "samples":
        if block > length // 2:
            raise ValueError(
                f"block={block} is over half of the {length} samples, so the resamples would "
                "hardly differ. Give a shorter block."
            )
        return [Resample({mode: _in_runs(length, block, rng)}) for _ in range(count)]
    orders = (rng.permutation(length) for _ in range(0, count, 2))
    halves = [half for order in orders for half in np.array_split(order, 2)]
    return [Resample({mode: np.sort(rows)}) for rows in halves[:count]]


def _in_runs(length: int, block: int, rng: np.random.Generator) -> NDArray[np.intp]:
    """A run may wrap around the end, so that every sample is equally likely."""
    firsts = rng.integers(length, size=(math.ceil(length / block), 1))
    return np.sort((firsts + np.arange(block)).ravel()[:length] % length)


def suitable(dataset: Dataset, largest: Task, mode: int) -> str | None:
    """Redrawn counts keep every sample, but understate any noise beyond Poisson's."""
    if dataset.source.shape[mode] < _FEWEST_SAMPLES:
        return None if _obstacle_to_counts(dataset) else "counts"
    loss = dataset.settings.alpha, dataset.settings.beta
    if loss != (1, 1) or dataset.source.weights is not None or _obstacle_to_counts(dataset):
        return "halves"
    return "halves" if _dispersion(dataset, largest) > _OVERDISPERSED else "counts"


def _dispersion(dataset: Dataset, task: Task) -> float:
    """The deviance of a rough fit for each degree of freedom, which is 1 for Poisson counts."""
    dataset = reachable(dataset, task, warns=False)
    settings = dataclasses.replace(dataset.settings, n_starts=1, tol=_ROUGH_TOL, callback=None)
    runner, (start,) = Runner(settings), starts_for(task, settings, np.random.default_rng(0))
    with opened(dataset, task.model) as problem:
        loss = runner.finished(runner.run_of(problem, task, start)).loss
    unknowns = sum(math.prod(task.model.block_shapes[k]) for k in task.free)
    return 2 * loss / max(dataset.survey.observed - unknowns, dataset.survey.observed / 2)


def _obstacle_to_counts(dataset: Dataset) -> str | None:
    settings, survey = dataset.settings, dataset.survey
    if survey.negative:
        return f"redraws counts, but x has {counted(survey.negative, 'negative cell')}"
    if settings.beta <= 0 and settings.floor is None:
        return f"can draw zeros, where beta={settings.beta:g} has no finite loss. Set floor"
    if not has_whole_numbers(dataset.source):
        return "redraws counts, but x has cells that are not whole numbers, as proportions are"
    return None
