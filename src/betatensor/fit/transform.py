"""The factor of new slices, under a fit's other blocks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backends import Array
from ..layouts.engines import falling_back
from ..options import refuse
from ..problem.blocks import HostBlocks, Mask, contributions, scaled_to_mean
from ..problem.dataset import Dataset
from ..problem.starts.start import Start
from ..problem.task import Task, strengths_for
from ..problem.unreachable import reachable
from ..runs.call import Call, warn_if_unfinished
from ..settings import Settings
from ..solver.updates.strengths import PENALTIES, Strengths
from .other_data import dataset_like

if TYPE_CHECKING:
    from .result import Fit

# Of the largest component. A penalty leaves what it removes at about the fit's tolerance.
_REMOVED, _REMOVED_BY_A_PENALTY = 1e-9, 1e-5


@falling_back
def new_factor(fit: "Fit", x_new: Any, mode: int, options: Mapping[str, Any]) -> Array:
    refuse(options, "transform", ("init", "fixed", "n_starts", "checkpoint"))
    k, *others = fit._model.holders(mode)
    if others:
        raise ValueError(
            "transform needs a mode whose index is in only one block of the model, but that of "
            f"mode {mode} is in several. Choose another mode, or fit the new data with factorize."
        )
    dataset = dataset_like(fit, "x_new", x_new, options, along=mode)
    if dataset.survey.observed:
        dataset.check()
    dataset.warn_of_empty_slices([mode])
    factor = _fitted(dataset, _task_for(fit, dataset, mode), k)
    if options.keys() & {"backend", "device"} and not dataset.source.is_sharded:
        return factor
    with fit._session() as backend:
        return backend.place(factor)


def _task_for(fit: "Fit", dataset: Dataset, mode: int) -> Task:
    """Every new slice starts as the average old one, with all components within reach."""
    model, (k,) = fit._model.resized(dataset.source.shape), fit._model.holders(mode)
    blocks, axis = fit._host_blocks(weighted=0 if k else 1), model.terms[k].index(model.modes[mode])
    is_removed, shape = _removed(fit, blocks, k, axis), model.block_shapes[k]
    blocks[k] = np.broadcast_to(blocks[k].mean(axis, keepdims=True) * ~is_removed, shape)
    fixed = np.broadcast_to(is_removed, shape) if is_removed.any() else np.array(False)
    strengths = _strengths_of(fit, k, dataset.settings)
    return Task(model, (fixed,) * len(blocks), blocks, (strengths,) * len(blocks)).only_for(k)


def _removed(fit: "Fit", blocks: HostBlocks, k: int, axis: int) -> Mask:
    """What is left of such a component is rounding, which huge amounts would only magnify."""
    sizes = contributions(fit._model, blocks)[k].sum(axis, keepdims=True)
    is_removed = sizes <= (_REMOVED_BY_A_PENALTY if fit._strengths else _REMOVED) * sizes.max()
    for j, fixed in enumerate(fit._fixed):
        if j != k:  # a known component may merely be absent from the fitted data
            is_removed &= ~fixed.any(axis=0 if fixed.ndim and fit._model.kind == "cp" else None)
    return is_removed


def _strengths_of(fit: "Fit", k: int, settings: Settings) -> Strengths:
    """The fit's, but for those that the settings give."""
    names = None if fit._model.kind == "einsum" else list(fit.labels or ())
    given = strengths_for(fit._model, settings, names, free=range(len(fit._parts)))[k]
    fitted = fit._strengths[k] if fit._strengths else Strengths()
    kinds = zip(PENALTIES, fitted, given, strict=True)
    return Strengths(
        *(old if settings.penalties[kind] is None else new for kind, old, new in kinds)
    )


def _fitted(dataset: Dataset, task: Task, k: int) -> Array:
    assert task.given is not None
    settings, blocks = dataset.settings, task.given
    if not (task.free and dataset.survey.observed and (dataset.survey.positive or settings.floor)):
        # The answer is 0, and updates would chase it until they underflow.
        with dataset.backend.session():
            return dataset.backend.handed_back(dataset.backend.floats(np.zeros_like(blocks[k])))
    dataset = reachable(dataset, task)
    if not task.strengths:  # a penalised model may lie far below the data
        mean = max(dataset.survey.mean, settings.floor or 0)
        blocks = scaled_to_mean(task.model, blocks, [k], mean)
    with Call(settings, fits=1) as call:
        (outcome,) = call.outcomes(dataset, task, [Start(0, "given", blocks)])
    warn_if_unfinished(settings, outcome)
    return outcome.blocks[k]
