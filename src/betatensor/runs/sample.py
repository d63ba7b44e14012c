"""A random sample of the slices of large data, and the way back from its fit to all of them."""

import math

import numpy as np

from ..inputs.source import Slices
from ..problem.blocks import HostBlocks
from ..problem.dataset import Dataset
from ..problem.methods import WORTH_SAMPLING
from ..problem.problem import Problem, opened
from ..problem.task import Task
from .runner import Runner

_LEAST_REDUCTION, _USUAL_REDUCTION = 4, 32
_MOST_NANOSECONDS = 5e6  # on the sample, so that that of huge data stays modest
_FEWEST_SLICES, _SLICES_PER_COMPONENT = 32, 4
_CELLS_PER_UNKNOWN = 4  # that are not 0
_MOST_CELLS_FETCHED = 2**25  # from Dask
_EXTENDING = 6  # iterations
_FILL = 1e-3  # of a column's mean


def slices_for(problem: Problem, task: Task, rng: np.random.Generator) -> Slices:
    """Of as few modes as will do, the longest first; or of none, if that would save too little."""
    model, lengths = task.model, list(task.model.shape)
    # A penalty would weigh differently on a sample.
    if task.strengths or problem.nanoseconds < WORTH_SAMPLING:
        return {}
    reduction = max(_USUAL_REDUCTION, problem.nanoseconds / _MOST_NANOSECONDS)
    share, cells = 1.0, problem.survey.nonzeros
    for mode in sorted(range(len(lengths)), key=lambda mode: -lengths[mode]):
        k, *others = model.holders(mode)
        components = math.prod(model.block_shapes[k]) // model.shape[mode]
        fewest = max(_FEWEST_SLICES, _SLICES_PER_COMPONENT * components)
        while (
            k in task.free and not others and lengths[mode] >= 2 * fewest and share * reduction >= 2
        ):
            halved = [n // 2 if m == mode else n for m, n in enumerate(lengths)]
            if cells * share / 2 < _CELLS_PER_UNKNOWN * model.resized(halved).entries:
                break
            lengths, share = halved, share / 2
    if share * _LEAST_REDUCTION > 1:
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
        is_kept = task.fixed[k] | (k in task.having("signed"))
        blocks[k] = np.where(is_kept, blocks[k], np.maximum(blocks[k], level))
    return blocks
