"""A random sample of the slices of large data, and the way back from its fit to all of them."""

import math
from collections.abc import Iterator

import numpy as np

from ..inputs.source import Slices
from ..problem.blocks import HostBlocks
from ..problem.dataset import Dataset
from ..problem.problem import Problem, opened
from ..problem.task import Task
from .runner import Runner

_FEWEST_HALVINGS, _USUAL_HALVINGS = 2, 3  # from one sample to the next
_LEAST_NANOSECONDS, _MOST_NANOSECONDS = 3e5, 5e7  # of an iteration on a sample
_FEWEST_SLICES, _SLICES_PER_COMPONENT = 32, 4
_CELLS_PER_UNKNOWN = 4  # that are not 0
_MOST_CELLS_FETCHED = 2**25  # from Dask
_EXTENDING = 6  # iterations
_FILL = 1e-3  # of a column's mean


def slices_for(problem: Problem, task: Task, rng: np.random.Generator) -> Slices:
    """Of as few modes as will do, the longest first; or of none, if that would save too little."""
    shapes = list(_halved_shapes(problem, task))
    if task.strengths or len(shapes) < _FEWEST_HALVINGS:  # a penalty weighs more on a sample
        return {}
    cells = math.prod(task.model.shape) * problem.dataset.source.is_sharded
    excess = max(problem.nanoseconds / _MOST_NANOSECONDS, cells / _MOST_CELLS_FETCHED, 1)
    halvings = max(_USUAL_HALVINGS, math.ceil(math.log2(excess)))
    # A sample that could not be sampled in its turn is made as small as it can be.
    shape = shapes[halvings - 1] if len(shapes) >= halvings + _FEWEST_HALVINGS else shapes[-1]
    return {
        mode: np.sort(rng.choice(length, shape[mode], replace=False))
        for mode, length in enumerate(task.model.shape)
        if shape[mode] < length
    }


def _halved_shapes(problem: Problem, task: Task) -> Iterator[list[int]]:
    """Ever smaller ones, for as long as they still determine the model."""
    model, shape, share = task.model, list(task.model.shape), 1.0
    for mode in sorted(range(len(shape)), key=lambda mode: -shape[mode]):
        k, *others = model.holders(mode)
        components = math.prod(model.block_shapes[k]) // model.shape[mode]
        fewest = max(_FEWEST_SLICES, _SLICES_PER_COMPONENT * components)
        while k in task.free and not others and shape[mode] >= 2 * fewest:
            halved = [n // 2 if m == mode else n for m, n in enumerate(shape)]
            needed = _CELLS_PER_UNKNOWN * model.resized(halved).entries
            is_cheap = problem.nanoseconds * share < _LEAST_NANOSECONDS
            if is_cheap or problem.survey.nonzeros * share / 2 < needed:
                break
            shape, share = halved, share / 2
            yield shape


def sample_of(dataset: Dataset, slices: Slices) -> Dataset:
    source = dataset.source.at(slices)
    if source.is_sharded and math.prod(source.shape) <= _MOST_CELLS_FETCHED:
        source = source.fetched()
    return Dataset(source, dataset.settings)


def extended(
    runner: Runner, problem: Problem, task: Task, slices: Slices, sampled: HostBlocks
) -> HostBlocks:
    """Each sampled factor is fitted to all the slices of its mode, with the other modes sampled."""
    blocks = list(sampled)
    for mode in slices:
        (k,), others = task.model.holders(mode), {m: slices[m] for m in slices if m != mode}
        part, start = task.at(others).only_for(k), list(sampled)
        average = sampled[k].mean(task.model.terms[k].index(task.model.modes[mode]), keepdims=True)
        start[k] = np.broadcast_to(average, part.model.block_shapes[k])
        if part.given is not None:
            start[k] = np.where(part.fixed[k], part.given[k], start[k])
        if not others:
            blocks[k] = runner.aside(problem, part, start, _EXTENDING)[k]
            continue
        with opened(sample_of(problem.dataset, others), part.model) as pencil:
            blocks[k] = runner.aside(pencil, part, start, _EXTENDING)[k]
    # What the sample lacks is near 0 in its fit, and would take long to grow from there.
    for k in task.free:
        level = _FILL * blocks[k].mean(axis=0 if task.model.kind == "cp" else None)
        is_kept = task.fixed[k] | (k in task.having("signed"))
        blocks[k] = np.where(is_kept, blocks[k], np.maximum(blocks[k], level))
    return blocks
