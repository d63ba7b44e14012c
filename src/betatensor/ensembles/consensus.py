"""What the fits of one rank have in common."""

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..fit import Fit
from ..problem.blocks import HostBlocks, Mask, host_blocks, unit_columns
from ..problem.dataset import Dataset
from ..problem.problem import opened
from ..problem.starts.start import completed
from ..problem.task import Task
from ..runs.run import Run
from ..runs.runner import Runner
from .pairing import median, paired, reordered, silhouettes
from .result import RankFits

_SETTLING = 10  # iterations of the samples' factor, before the others may follow it


@np.errstate(under="ignore")
def summary(dataset: Dataset, task: Task, fits: list[Fit], mode: int) -> RankFits:
    """`mode` is that of the samples."""
    others = [k for k in range(len(task.model.terms)) if k != mode]
    stacks = [np.stack(host_blocks(fit.blocks[k] for fit in fits), axis=-1) for k in others]
    stacks = [unit_columns(stack)[0] for stack in stacks]
    guide = _guide(dataset, task, fits)
    is_fixed = _fixed_components(task, others)
    orders = paired(stacks, [guide[k] for k in others], _named_components(task))
    stacks = reordered(stacks, orders)

    for k, stack in zip(others, stacks, strict=True):
        if k in task.having("signed") and len(task.having("signed")) > 1:  # signs flip in pairs
            stack *= np.where(np.einsum("ir,irf->rf", guide[k], stack) < 0, -1, 1)
        guide[k] = median(stack) * unit_columns(guide[k])[1]
    consensus = _fitted_from(dataset, task, guide, mode)
    places = _places(dataset, task, host_blocks(consensus.blocks))
    fits = [fit._with_columns_in(order[places]) for fit, order in zip(fits, orders, strict=True)]
    stability = silhouettes(stacks)[places]
    return RankFits(fits, consensus._with_columns_in(places), stability, ~is_fixed, mode)


def _guide(dataset: Dataset, task: Task, fits: list[Fit]) -> HostBlocks:
    """The model with which the fits are first paired, and which gives the medians their scales."""
    if dataset.settings.has_whole_start and task.given is not None:
        return list(task.given)
    return host_blocks(min(fits, key=lambda fit: fit.objective / fit.n_observed).blocks)


def _fixed_components(task: Task, others: list[int]) -> Mask:
    """Those that come back by decree: their columns are fixed wherever they are compared."""
    masks = (np.broadcast_to(task.fixed[k], task.model.block_shapes[k]) for k in others)
    return np.all([mask.all(axis=0) for mask in masks], axis=0)


def _named_components(task: Task) -> Mask:
    """Those that stay in their places: each has a name, or some entry fixed."""
    return np.array([name is not None for name in task.names or [None]]) | task.has_fixed_entries


def _places(dataset: Dataset, task: Task, blocks: HostBlocks) -> NDArray[np.intp]:
    """Known components keep their places, and the others follow from the largest down."""
    places = np.arange(blocks[0].shape[1])
    if not dataset.settings.has_whole_start:
        sizes = np.prod([unit_columns(block)[1] for block in blocks], axis=0)
        loose = places[~_named_components(task)]
        places[loose] = loose[np.argsort(-sizes[loose], kind="stable")]
    return places


def _fitted_from(dataset: Dataset, task: Task, medians: HostBlocks, mode: int) -> Fit:
    """The fit of all the data that starts from the median components."""
    model, settings = task.model, dataclasses.replace(dataset.settings, callback=None)
    blocks = [*medians[:mode], np.full(model.block_shapes[mode], np.nan), *medians[mode + 1 :]]
    with opened(dataset, model) as problem:
        blocks = completed(model, blocks, list(map(np.ones, model.block_shapes)), problem.mean)
        if task.given is not None:
            blocks = list(map(np.where, task.fixed, task.given, blocks))
        runner, samples = Runner(settings), dataclasses.replace(task.only_for(mode), strengths=())
        blocks = runner.aside(problem, samples, blocks, _SETTLING)
        outcome = runner.finished(Run(problem, task, settings, blocks))
        if not task.strengths:
            blocks = _with_scale_in(mode, task, host_blocks(outcome.blocks))
            floats = map(dataset.backend.floats, blocks)
            outcome = outcome._replace(blocks=list(map(dataset.backend.handed_back, floats)))
    return Fit._of(outcome, task, dataset)


def _with_scale_in(mode: int, task: Task, blocks: HostBlocks) -> HostBlocks:
    """The columns of the other modes then sum to 1, wherever no fixed entry sets their scale."""
    is_set = [
        (mask & (block != 0)).any(axis=0) for mask, block in zip(task.fixed, blocks, strict=True)
    ]
    for k, block in enumerate(blocks):
        if k != mode and not {k, mode} & set(task.having("simplex")):
            sums = unit_columns(block)[1]
            sums = np.where(is_set[k] | is_set[mode] | (sums == 0), 1, sums)
            blocks[k], blocks[mode] = block / sums, blocks[mode] * sums
    return blocks
