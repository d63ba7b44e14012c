"""A model in factors, as a user hands it in: our own, TensorLy's or pyttb's."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..inputs.containers import is_masked_array, unpack
from ..labels import Axes, Axis, axes_of, lenient
from ..sparse_tensor import SparseTensor
from .result import Fit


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
        return cls(values, lenient(axes) if axes else tuple(map(Axis, values.shape)))


class Decomposition(NamedTuple):
    factors: list[Block]
    weights: NDArray[Any] | None
    core: Block | None


def decomposition_of(name: str, given: Any) -> Decomposition | None:
    """The parts of the argument `name`; None if it is no model, or a mere list of blocks."""
    if isinstance(given, Fit):
        return _of_fit(given)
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


def blocks_of_fit(fit: Fit) -> list[Block]:
    """A fit's blocks without its weights. The axes that are modes have the fit's labels."""
    model = fit._model
    labelled = dict(zip(model.modes, axes_of(fit.labels, fit._lenient) or (), strict=False))
    return [
        Block(to_numpy(part), tuple(labelled.get(i, Axis(model.sizes[i])) for i in term))
        for part, term in zip(fit._parts, model.terms, strict=True)
    ]


def _of_fit(fit: Fit) -> Decomposition:
    model, blocks = fit._model, blocks_of_fit(fit)
    return Decomposition(
        factors=[blocks[k] for k in model.factor_blocks],
        weights=None if fit.weights is None else to_numpy(fit.weights),
        core=None if model.core_block is None else blocks[model.core_block],
    )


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
