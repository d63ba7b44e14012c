"""One standard scale and order for CP and Tucker components."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, to_numpy
from ..problem.blocks import Floats, host_blocks, unit_columns
from ..solver.updates.strengths import Strengths

if TYPE_CHECKING:
    from .result import Fit


def normalized(fit: "Fit", placed: Callable[[Floats], Array]) -> "Fit":
    """With columns that sum to 1, largest component first. Those of a simplex only move."""
    model, kept, parts = fit._model, fit._having("simplex"), host_blocks(fit.blocks)
    scales, strengths, weights = [], [Strengths()] * len(fit._strengths), None
    for k in model.factor_blocks:
        columns, sums = unit_columns(parts[k])
        parts[k] = parts[k] if k in kept else columns
        scales.append(np.ones_like(sums) if k in kept else sums)
        if strengths:
            strengths[k] = fit._strengths[k].per(scales[-1])

    if (core := model.core_block) is None:
        weights = np.prod(scales, axis=0)
        sizes = [weights * np.prod([parts[k].sum(axis=0) for k in kept], axis=0)] * len(scales)
    else:
        parts[core] = functools.reduce(np.multiply, np.ix_(*scales), parts[core])
        sizes = [summed_onto(parts[core], mode) for mode in range(len(scales))]
    fit = dataclasses.replace(
        fit, _parts=tuple(parts), _weights=weights, _strengths=tuple(strengths)
    )
    return reordered(fit, [np.argsort(-size, kind="stable") for size in sizes], placed)


def reordered(
    fit: "Fit", orders: Sequence[NDArray[np.intp]], placed: Callable[[Floats], Array]
) -> "Fit":
    """With each factor's components in its order, and the new arrays `placed` on a backend."""

    def moved(k: int, array: Any) -> Any:
        if not np.ndim(array):  # it holds for the whole block
            return array
        if k == fit._model.core_block:
            return array[np.ix_(*orders)]
        return array.take(orders[fit._model.factor_blocks.index(k)], axis=-1)

    return dataclasses.replace(
        fit,
        _parts=tuple(placed(moved(k, to_numpy(part))) for k, part in enumerate(fit._parts)),
        _weights=None if fit._weights is None else placed(to_numpy(fit._weights)[orders[0]]),
        _strengths=tuple(
            Strengths(*(moved(k, s) for s in kinds)) for k, kinds in enumerate(fit._strengths)
        ),
        _fixed=tuple(moved(k, mask) for k, mask in enumerate(fit._fixed)),
        _names=fit._names and tuple(fit._names[r] for r in orders[0]),
    )


def summed_onto(core: Floats, *modes: int) -> Floats:
    """Add up all other modes. Those that remain keep their order."""
    return core.sum(axis=tuple(mode for mode in range(core.ndim) if mode not in modes))
