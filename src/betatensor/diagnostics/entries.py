"""How much the entries and the rows of a block matter to the model."""

import numpy as np
from numpy.typing import NDArray

from ..backends.numpy import NumpyBackend
from ..model import Model
from ..model.contraction import Memo
from ..model.moments import Moments
from ..problem.scaling import HostBlocks


@np.errstate(under="ignore")
def negligible_entries(model: Model, blocks: HostBlocks, share: float) -> list[NDArray[np.bool_]]:
    """Those that carry less than this share of their slice. A core's slice is the whole model."""
    scaled = tuple(block / (block.max() or 1.0) for block in blocks)
    ones, memo, found = Moments(NumpyBackend("float64"), model), Memo(), []
    for k, (block, term) in enumerate(zip(scaled, model.terms, strict=True)):
        masses = block * ones.onto(k, scaled, memo)
        within = tuple(axis for axis, index in enumerate(term) if index not in model.modes)
        found.append(masses < share * masses.sum(axis=within, keepdims=True))
    return found


@np.errstate(under="ignore")
def hat_diagonal(factor: NDArray[np.float64]) -> NDArray[np.float64]:
    """Of the projection onto the factor's columns, whatever their scales."""
    columns = factor / np.maximum(factor.max(axis=0), np.finfo(float).tiny)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    spanning = sizes > max(factor.shape) * np.finfo(float).eps * sizes.max()
    return np.sum(basis[:, spanning] ** 2, axis=1)
