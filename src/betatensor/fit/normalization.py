"""One standard scale and order for CP and Tucker components."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..model import Model
from ..problem.blocks import Floats, unit_columns
from ..solver.updates.strengths import Strengths


class Normalized(NamedTuple):
    parts: list[Floats]
    weights: Floats | None  # of CP
    strengths: list[Strengths]  # that charge the new columns of each factor as much as the old
    orders: list[NDArray[np.intp]]  # for each factor, where its columns came from


@np.errstate(under="ignore")
def normalized(
    model: Model, blocks: list[NDArray[Any]], strengths: Sequence[Strengths], kept: Sequence[int]
) -> Normalized:
    """The blocks with columns that sum to 1, largest component first. Those `kept` only move."""
    parts, sums = [np.asarray(block, np.float64) for block in blocks], []
    for k in model.factor_blocks:
        columns, column_sums = unit_columns(parts[k])
        sums.append(np.ones_like(column_sums) if k in kept else column_sums)
        parts[k] = parts[k] if k in kept else columns

    weights = None
    if model.core_block is None:
        weights = np.prod(sums, axis=0)
        orders = [
            np.argsort(
                -weights * np.prod([parts[k].sum(axis=0) for k in kept], axis=0), kind="stable"
            )
        ] * len(sums)
        weights = weights[orders[0]]
    else:
        parts[model.core_block], orders = _sorted_core(parts[model.core_block], sums)

    rescaled = [Strengths()] * len(strengths)
    for k, scale, order in zip(model.factor_blocks, sums, orders, strict=True):
        parts[k] = parts[k][:, order]
        if strengths:
            rescaled[k] = Strengths(
                *(s if s is None else s[..., order] for s in strengths[k].per(scale))
            )
    return Normalized(parts, weights, rescaled, orders)


def _sorted_core(core: Floats, scales: list[Floats]) -> tuple[Floats, list[NDArray[np.intp]]]:
    for scale in np.ix_(*scales):
        core = core * scale
    orders = []
    for mode in range(core.ndim):
        masses = np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1).sum(axis=1)
        orders.append(np.argsort(-masses, kind="stable"))
        core = np.take(core, orders[-1], axis=mode)
    return core, orders
