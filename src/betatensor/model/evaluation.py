"""The values of a model: at every cell, or at listed ones."""

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Backend, Blocks
from .contraction import Memo
from .cut import plan_cut
from .einsum import Model
from .sampling import plan_sampling


def whole(backend: Backend, model: Model, blocks: Blocks) -> Array:
    left, right = (side.matrix(backend, blocks, Memo()) for side in plan_cut(model).sides)
    return backend.xp.reshape(left.mT @ right, model.shape)


def at_cells(backend: Backend, model: Model, blocks: Blocks, cells: NDArray[np.int64]) -> Array:
    if not len(cells):
        return backend.floats([])
    sampling = plan_sampling(model, len(cells))
    tables = [tree.matrix(backend, blocks, Memo()) for tree in sampling.tables]
    return sampling.values(backend, tables, sampling.lookups(backend, cells))
