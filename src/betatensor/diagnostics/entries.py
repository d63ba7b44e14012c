"""How much the entries and the rows of a block matter to the model."""

import numpy as np
from numpy.typing import NDArray

from ..model import Model
from ..problem.blocks import HostBlocks, Mask, axes_within_a_slice, contributions


@np.errstate(under="ignore")
def negligible_entries(model: Model, blocks: HostBlocks, share: float) -> list[Mask]:
    """Those that carry less than this share of their slice. A core's slice is the whole model."""
    return [
        parts < share * parts.sum(axes_within_a_slice(model, k), keepdims=True)
        for k, parts in enumerate(contributions(model, blocks))
    ]


@np.errstate(under="ignore")
def hat_diagonal(factor: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the projection onto the factor's columns, whatever their scales."""
    columns = factor / np.maximum(factor.max(axis=0), np.finfo(float).tiny)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    spanning = sizes > max(factor.shape) * np.finfo(float).eps * sizes.max()
    return np.sum(basis[:, spanning] ** 2, axis=1)
