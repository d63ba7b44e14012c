"""Completing a start of which the user gave a part."""

import numpy as np

from ...model import Model
from ..blocks import HostBlocks, scaled_to_mean

_LEAST_SHARE = 0.1  # of the data, for the drawn components


def completed(model: Model, given: HostBlocks, drawn: HostBlocks, mean: float) -> HostBlocks:
    """Entries of `given` that are NaN come from `drawn`, at the scale of the data."""
    is_open = [np.isnan(block) for block in given]
    blocks = list(map(np.where, is_open, drawn, given))
    if model.kind != "cp":
        free = [k for k, mask in enumerate(is_open) if mask.any()]
        return scaled_to_mean(model, blocks, free, mean)

    open_columns = np.array([mask[0] for mask in is_open])  # blocks by components
    is_drawn = open_columns.any(axis=0)
    for block, columns in zip(blocks, open_columns, strict=True):
        if not columns.all() and (size := np.abs(block[:, ~columns]).mean()):
            block[:, columns] *= 2 * size  # so that no column is negligible beside the others
    # The components that are not given whole share equally what those leave of the data.
    sizes = np.prod([np.abs(block).mean(axis=0) for block in blocks], axis=0)
    left = max(mean - sizes[~is_drawn].sum(), _LEAST_SHARE * mean)
    growth = np.divide(left / is_drawn.sum(), sizes, out=np.ones_like(sizes), where=sizes > 0)
    # Blocks that are wholly drawn take the scale, if there are any.
    takers = open_columns.all(axis=1, keepdims=True)
    takers = open_columns & takers if takers.any() else open_columns
    shares = takers / np.maximum(takers.sum(axis=0), 1)
    return [block * growth**share for block, share in zip(blocks, shares, strict=True)]
