"""One standard scale and order for CP and Tucker components."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..model import Model

Floats = NDArray[np.float64]


def unit_columns(factor: Floats) -> tuple[Floats, Floats]:
    """Columns that sum to 1, and their former sums. A column of zeros becomes constant."""
    sums, constant = factor.sum(axis=0), np.full_like(factor, 1 / len(factor))
    return np.divide(factor, sums, out=constant, where=sums > 0), sums


@np.errstate(under="ignore")
def normalized_parts(
    model: Model, blocks: list[NDArray[Any]]
) -> tuple[list[Floats], Floats | None]:
    """The blocks with columns that sum to 1, largest component first, and CP's weights."""
    parts, sums = [np.asarray(block, np.float64) for block in blocks], []
    for k in model.factor_blocks:
        parts[k], column_sums = unit_columns(parts[k])
        sums.append(column_sums)

    if model.core_block is None:
        weights = np.prod(sums, axis=0)
        order = np.argsort(-weights, kind="stable")
        return [part[:, order] for part in parts], weights[order]

    core = parts[model.core_block]
    for scale in np.ix_(*sums):
        core = core * scale
    for mode, k in enumerate(model.factor_blocks):
        masses = np.moveaxis(core, mode, 0).reshape(core.shape[mode], -1).sum(axis=1)
        order = np.argsort(-masses, kind="stable")
        core, parts[k] = np.take(core, order, axis=mode), parts[k][:, order]
    parts[model.core_block] = core
    return parts, None
