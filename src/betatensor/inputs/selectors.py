"""A mask and weights, checked where they lie, and in a shape that broadcasts to the data."""

import math
from typing import Any

import numpy as np

from ..backends import Backend, beside, is_remote
from ..sparse_tensor import SparseTensor, on_cells_of
from .containers import is_sharded

Shape = tuple[int, ...]


def checked_mask(mask: Any, shape: Shape) -> Any:
    if mask is None:
        return None
    with beside(mask) as backend:
        mask, xp = _broadcastable("mask", backend, mask, shape), backend.xp
        if mask.dtype == xp.bool:
            return mask
        if is_sharded(mask):
            return mask.map_blocks(_mask_of_chunk, dtype=bool)
        if isinstance(mask, SparseTensor):  # its values may count repeats of a cell
            return on_cells_of(mask, (mask.values != 0) & ~np.isnan(mask.values))
        observed = mask != 0
        if xp.any(observed & (mask != 1)):
            raise ValueError(
                "mask must hold only True and False, or 1 and 0, but has other values. "
                "Pass weights as cell_weights."
            )
        return observed


def _mask_of_chunk(chunk: Any) -> Any:
    """What `checked_mask` gives, but in the chunk's own shape and container, as Dask needs."""
    if isinstance(chunk, np.ndarray):
        checked_mask(chunk, chunk.shape)  # refuses other values than 0 and 1
    return (chunk != 0) & ~np.isnan(chunk)


def checked_weights(weights: Any, shape: Shape) -> Any:
    if weights is None:
        return None
    with beside(weights) as backend:
        weights, xp = _broadcastable("cell_weights", backend, weights, shape), backend.xp
        stored = weights.values if isinstance(weights, SparseTensor) else weights
        if is_sharded(weights) or 0 in stored.shape:
            return weights
        if xp.isdtype(stored.dtype, ("bool", "unsigned integer")):
            return weights
        if xp.isdtype(stored.dtype, "complex floating"):
            found = "they are complex"
        else:
            least, most = float(xp.min(stored)), float(xp.max(stored))
            if 0 <= least <= most < math.inf:
                return weights
            found = f"they run from {least:g} to {most:g}"
    raise ValueError(
        f"cell_weights must be real, finite and nonnegative, but {found}. "
        "Give unobserved cells the weight 0."
    )


def padded_shape(name: str, array: Any, shape: Shape) -> Shape:
    """That with which `array` broadcasts to `shape`."""
    padded = (1,) * (len(shape) - array.ndim) + tuple(array.shape)
    if len(padded) > len(shape) or any(a not in (1, b) for a, b in zip(padded, shape, strict=True)):
        raise ValueError(
            f"{name} has shape {tuple(array.shape)}, which does not broadcast to the shape of x, "
            f"{shape}. Give it the same shape, or length 1 in the modes where it does not vary."
        )
    return padded


def _broadcastable(name: str, backend: Backend, array: Any, shape: Shape) -> Any:
    padded = padded_shape(name, array, shape)
    if isinstance(array, SparseTensor):
        array = on_cells_of(array, array.values)  # a cell without an entry is hidden either way
        if array.shape == shape:
            return array
        array = array.to_dense()
    if array.ndim < len(shape):
        array = backend.xp.reshape(array, padded) if is_remote(array) else array.reshape(padded)
    strides = None if is_sharded(array) else backend.strides(array)
    if strides and not all(strides):  # it was broadcast already
        array = array[tuple(slice(None if stride else 1) for stride in strides)]
    return array
