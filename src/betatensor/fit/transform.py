"""The factor of new slices, under a fit's other blocks."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..backends import Array, to_numpy
from ..layouts.engines import falling_back
from ..options import refuse
from ..problem.blocks import HostBlocks, Mask, contributions, host_blocks, scaled_to_mean
from ..problem.dataset import Dataset
from ..problem.shapes import constraints_for, with_shapes_checked
from ..problem.starts.start import Start
from ..problem.task import Task, strengths_for
from ..problem.unreachable import reachable
from ..runs.call import Call, warn_if_unfinished
from ..settings import Settings
from ..solver.shapes.constraint import CONSTRAINTS, Constraint
from ..solver.updates.strengths import PENALTIES, Strengths
from .other_data import dataset_like

if TYPE_CHECKING:
    from .result import Fit

# Of the largest component. A penalty leaves what it removes at about the fit's tolerance.
_REMOVED, _REMOVED_BY_A_PENALTY = 1e-9, 1e-5


@falling_back
def new_factor(fit: "Fit", x_new: Any, mode: int, options: Mapping[str, Any]) -> Array:
    refuse(options, "transform", ("init", "fixed", "n_starts", "checkpoint", *CONSTRAINTS))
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
    blocks, axis = host_blocks(fit._parts), model.terms[k].index(model.modes[mode])
    if fit._weights is not None:
        blocks[0 if k else 1] = blocks[0 if k else 1] * to_numpy(fit._weights)
    is_removed, shape = _removed(fit, blocks, k, axis), model.block_shapes[k]
    blocks[k] = np.broadcast_to(np.abs(blocks[k]).mean(axis, keepdims=True) * ~is_removed, shape)
    fixed = np.broadcast_to(is_removed, shape) if is_removed.any() else np.array(False)
    strengths = _strengths_of(fit, k, dataset.settings)
    task = Task(model, (fixed,) * len(blocks), blocks, (strengths,) * len(blocks)).only_for(k)
    if fit._constraints or dataset.settings.has_shapes:
        # Those of the other blocks were met when they were fitted.
        shapes = fit._constraints or constraints_for(model, dataset.settings, [])
        shapes = tuple(c if j == k else Constraint(c.signed) for j, c in enumerate(shapes))
        task = dataclasses.replace(task, constraints=shapes)
    return with_shapes_checked(task, dataset.settings)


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
    survey, may_be_zero = dataset.survey, k not in task.having("simplex")
    has_content = (survey.nonzeros if task.having("signed") else survey.positive) or settings.floor
    if not (task.free and survey.observed and (has_content or not may_be_zero)):
        # The answer is 0, and updates would chase it until they underflow.
        with dataset.backend.session():
            return dataset.backend.handed_back(dataset.backend.floats(np.zeros_like(blocks[k])))
    dataset = reachable(dataset, task)
    if may_be_zero and not task.strengths:  # a penalised model may lie far below the data
        blocks = scaled_to_mean(task.model, blocks, [k], dataset.mean)
    with Call(settings, fits=1) as call:
        (outcome,) = call.outcomes(dataset, task, [Start(0, "given", blocks)])
    warn_if_unfinished(settings, outcome)
    return outcome.blocks[k]
