"""A model in factors, as a user hands it in: our own, TensorLy's or pyttb's."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..inputs.containers import is_masked_array, unpack
from ..labels import Axes, Axis
from ..sparse_tensor import SparseTensor
from .names import Names


class Block(NamedTuple):
    values: NDArray[Any]
    axes: Axes

    @classmethod
    def of(cls, name: str, given: Any) -> "Block":
        array, axes = unpack(name, given)
        values = array.to_dense() if isinstance(array, SparseTensor) else to_numpy(array)
        if values.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold real numbers, but is a {type(given).__name__} of {values.dtype}."
            )
        if is_masked_array(array):
            values = np.where(array.mask, np.nan, values)
        return cls(values, axes or tuple(map(Axis, values.shape)))


class Decomposition(NamedTuple):
    factors: list[Block]
    weights: NDArray[Any] | None
    core: Block | None
    names: Names | None = None  # of the components
    blocks: list[Block] | None = None  # only of a Fit: all of them, in its model's order


def decomposition_of(name: str, given: Any) -> Decomposition | None:
    """The parts of the argument `name`; None if it is no model, or a mere list of blocks."""
    if hasattr(given, "_decomposition"):  # a Fit
        return given._decomposition()
    if _is_tensorly_pair(given):
        head, factors = given
    elif hasattr(given, "factors"):
        head, factors = _head_of(given), given.factors
    elif hasattr(given, "factor_matrices"):  # pyttb's ktensor and ttensor
        head, factors = _head_of(given), given.factor_matrices
    else:
        return None

    blocks = [Block.of(f"{name}'s factor {k}", factor) for k, factor in enumerate(factors)]
    if head is None:
        return Decomposition(blocks, weights=None, core=None)
    scales = Block.of(f"{name}'s weights or core", head)
    if scales.values.ndim > 1:
        return Decomposition(blocks, weights=None, core=scales)
    return Decomposition(blocks, weights=scales.values, core=None)


def _head_of(given: Any) -> Any:
    core = getattr(given, "core", None)
    return getattr(given, "weights", None) if core is None else core


def _is_tensorly_pair(given: Any) -> bool:
    """Whether this is (weights, factors) or (core, factors), rather than two blocks."""
    if not (isinstance(given, list | tuple) and len(given) == 2):
        return False
    head, factors = given
    if not isinstance(factors, list | tuple):
        return False
    if all(getattr(factor, "ndim", None) == 2 for factor in factors):
        return True
    # Nested lists of numbers may spell one block, unless they follow a tuple's weights.
    follows_weights = isinstance(given, tuple) and np.ndim(head) < 2
    return follows_weights and all(np.ndim(factor) == 2 for factor in factors)
