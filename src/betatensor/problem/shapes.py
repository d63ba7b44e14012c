"""The options for shapes: what they ask of each factor, what they cannot, and a feasible start."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..model import Model
from ..settings import Settings
from ..solver.shapes.columns import is_unimodal
from ..solver.shapes.constraint import Constraint
from ..solver.shapes.factors import bounds, projected
from .blocks import Floats, HostBlocks
from .task import Task, block_number, if_any

_SCALING_STEPS = 200
_ROUNDING = 1e-6  # of the sum of a row that was typed or saved


def constraints_for(
    model: Model, settings: Settings, mode_names: Sequence[str] | None
) -> tuple[Constraint, ...]:
    if not settings.has_shapes:
        return ()
    if model.kind != "cp" or mode_names is None:
        raise ValueError(
            "signed, unimodal, smooth, simplex and huber are for cp alone. Leave them out, or fit "
            "with cp."
        )
    chosen = {
        kind: [block_number(f"each of {kind}", mode, model, mode_names) for mode in modes]
        for kind, modes in settings.constraints.items()
    }
    blocks = range(len(model.terms))
    return tuple(Constraint(**{kind: k in chosen[kind] for kind in chosen}) for k in blocks)


def with_shapes_checked(task: Task, settings: Settings) -> Task:
    """Refuse what has no meaning, or is not supported."""
    if not task.constraints:
        return task
    is_tuned = settings.extrapolate in ("bmme", "log") or settings.inner_sweeps > 1
    if is_tuned or settings.method in ("jcomm", "bcomm"):
        raise ValueError(
            "Multiplicative updates cannot keep a shape, nor follow Huber's loss. Leave out "
            "method, extrapolate and inner_sweeps."
        )
    if len(task.having("simplex")) == len(task.constraints):
        raise ValueError("simplex lists every mode, so none could carry the scale. Leave one out.")
    strengths = list(task.strengths)
    for k, constraint in enumerate(task.constraints):
        has_l1 = bool(strengths) and strengths[k].l1 is not None
        if constraint.simplex and (constraint.signed or constraint.unimodal):
            raise ValueError(
                f"Mode {k} cannot be in simplex and in signed or unimodal. Choose one."
            )
        if has_l1 and constraint.simplex and isinstance(settings.l1, float):
            strengths[k] = strengths[k]._replace(l1=None)  # it would add a constant
        elif has_l1 and (constraint.simplex or constraint.signed):
            raise ValueError(
                f"l1 cannot apply to mode {k}, which is in signed or simplex. Give l1 as a dict of "
                "the other modes, or use ridge."
            )
        if constraint.joins_entries and task.given is not None and task.fixed[k].any():
            _check_fixed_entries(task, k, np.nan_to_num(task.given[k]))
    return dataclasses.replace(task, strengths=if_any(strengths))


def _check_fixed_entries(task: Task, k: int, given: Floats) -> None:
    nearest = _nearest(task, k, given)
    is_met = np.allclose(np.where(task.fixed[k], nearest, given), given, rtol=0, atol=0)
    if task.constraints[k].unimodal:
        kind, is_met = "unimodal", is_met and all(map(is_unimodal, nearest.T))
    else:
        kind, is_met = "simplex", np.allclose(nearest.sum(axis=1), 1, rtol=0, atol=_ROUNDING)
    if not is_met:
        raise ValueError(
            f"The fixed entries of mode {k} do not allow {kind}. Leave that mode out of {kind}, or "
            "give entries that have its shape."
        )


def feasible(task: Task, start: HostBlocks) -> HostBlocks:
    """A model near `start` that meets the constraints."""
    blocks = list(start)
    for k in set(task.having("joins_entries")) & set(task.free):
        takers = [j for j in task.free if not task.constraints[j].simplex]
        if task.constraints[k].simplex and takers:
            scales = np.where(task.has_fixed_entries, 1.0, _scales_towards_one(blocks[k]))
            blocks[k], blocks[takers[0]] = blocks[k] * scales, blocks[takers[0]] / scales
        blocks[k] = _nearest(task, k, blocks[k])
    return blocks


def _nearest(task: Task, k: int, factor: Floats) -> Floats:
    lowest = -math.inf if task.constraints[k].signed else 0.0
    return projected(task.constraints[k], factor, *bounds(factor, task.fixed[k], lowest, math.inf))


def _scales_towards_one(factor: Floats) -> Floats:
    """Of the columns, so that the rows come near to summing to 1 with the model unchanged."""
    gram, sums = factor.T @ factor, factor.sum(axis=0)
    if np.allclose(factor.sum(axis=1), 1) or not sums.all():
        return np.ones_like(sums)
    scales = 1 / sums
    for _ in range(_SCALING_STEPS):
        scales *= sums / (gram @ scales)
    # A column that vanished here could not pass its component's size on.
    return np.maximum(scales, 0.01 * len(factor) / len(sums) / sums)
