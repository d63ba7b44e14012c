"""A random sample of the slices of large data, and the way back from its fit to all of them."""

import math

import numpy as np

from ..inputs.source import Slices
from ..problem.blocks import HostBlocks
from ..problem.dataset import Dataset
from ..problem.problem import Problem, opened
from ..problem.task import Task
from .runner import Runner

_SMALL_NANOSECONDS = 2e5  # of an iteration: a smaller sample would save little more
_LEAST_REDUCTION, _USUAL_REDUCTION = 4, 32
_LARGE_NANOSECONDS = 5e6  # so that the sample of huge data stays modest
_FEWEST_SLICES, _SLICES_PER_COMPONENT = 32, 4
_CELLS_PER_UNKNOWN = 4  # that are not 0
_MOST_CELLS_FETCHED = 2**25  # from Dask
_EXTENDING = 6  # iterations
_FILL = 1e-3  # of a column's mean


def slices_for(problem: Problem, task: Task, rng: np.random.Generator) -> Slices:
    """The longest mode is halved again and again. None is, if that would save too little."""
    model, whole = task.model, math.prod(task.model.shape)
    if task.strengths:  # a penalty would weigh differently there
        return {}
    reduction = max(_USUAL_REDUCTION, problem.nanoseconds / _LARGE_NANOSECONDS)
    reduction = min(reduction, problem.nanoseconds / _SMALL_NANOSECONDS)
    lengths, fewest = list(model.shape), {}
    for mode, length in enumerate(model.shape):
        k, *others = model.holders(mode)
        if not others and k in task.free:
            components = math.prod(model.block_shapes[k]) // length
            fewest[mode] = max(_FEWEST_SLICES, _SLICES_PER_COMPONENT * components)
    while modes := [mode for mode in fewest if lengths[mode] >= 2 * fewest[mode]]:
        longest = max(modes, key=lengths.__getitem__)
        halved = [n // 2 if mode == longest else n for mode, n in enumerate(lengths)]
        share = math.prod(halved) / whole
        is_informed = (
            share * problem.survey.nonzeros >= _CELLS_PER_UNKNOWN * model.resized(halved).entries
        )
        if share * reduction < 1 or not is_informed:
            break
        lengths = halved
    if math.prod(lengths) * _LEAST_REDUCTION > whole:
        return {}
    return {
        mode: np.sort(rng.choice(length, lengths[mode], replace=False))
        for mode, length in enumerate(model.shape)
        if lengths[mode] < length
    }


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
        blocks[k] = np.where(task.fixed[k], blocks[k], np.maximum(blocks[k], level))
    return blocks
