"""Starting points: random ones, the user's, and their scaling for the solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Backend, Blocks, to_numpy
from ..backends.numpy import NumpyBackend
from ..model import Model
from ..model.moments import Moments

HostBlocks = list[NDArray[np.float64]]


def random_start(model: Model, rng: np.random.Generator, mean: float) -> HostBlocks:
    blocks = [rng.random(shape) + 0.01 for shape in model.block_shapes]
    return scaled_to_mean(model, blocks, range(len(blocks)), mean)


def scaled_to_mean(
    model: Model, blocks: HostBlocks, free: Sequence[int], mean: float
) -> HostBlocks:
    """Scale the `free` blocks so that the model's cells have this mean."""
    total = float(Moments(NumpyBackend("float64"), model).total(tuple(blocks)))
    if not total:
        return blocks
    # The power of two goes in whole, so that scaled data starts from the same digits.
    mantissa, exponent = math.frexp(mean * (float(math.prod(model.shape)) / total))
    scaled = list(blocks)
    for k, share in zip(free, _shares(exponent, len(free)), strict=True):
        scaled[k] = np.ldexp(blocks[k] * mantissa ** (1 / len(free)), share)
    return scaled


def given_start(init: Any, model: Model, free: Sequence[int]) -> HostBlocks:
    """The blocks of `init`, checked. CP weights go into a block that is free to change."""
    parts, weights = _parts(init, model)
    blocks = [_checked_part(f"block {k}", part) for k, part in enumerate(parts)]
    found = tuple(block.shape for block in blocks)
    if found != model.block_shapes:
        raise ValueError(
            f"init has blocks of shapes {found}, but the model {model.subscripts!r} needs "
            f"{model.block_shapes}. Check the ranks and the order of the blocks."
        )
    if weights is not None:
        weights, k = _checked_part("weights", weights), free[0] if free else 0
        if weights.shape != blocks[k].shape[1:]:
            raise ValueError(f"init has weights of shape {weights.shape}; give one per component.")
        blocks[k] = blocks[k] * weights
    return blocks


def _parts(init: Any, model: Model) -> tuple[Sequence[Any], Any]:
    if hasattr(init, "factors"):  # a Fit or a TensorLy tensor
        if model.kind == "einsum" and hasattr(init, "blocks"):
            return init.blocks, None
        core = getattr(init, "core", None)
        head, factors = getattr(init, "weights", None) if core is None else core, init.factors
    elif not isinstance(init, list | tuple):
        raise TypeError(
            "init must be a list of blocks, a Fit, or a TensorLy CP or Tucker tensor, not "
            f"{type(init).__name__}. Leave it out for a random start."
        )
    elif len(init) == 2 and isinstance(init[1], list | tuple) and _holds_matrices(init[1]):
        head, factors = init  # TensorLy's (weights, factors) or (core, factors)
    else:
        return init, None
    is_core = head is not None and len(np.shape(head)) > 1
    if len(factors) != len(model.factor_blocks) or is_core != (model.core_block is not None):
        return [head, *factors] if is_core else factors, None  # refused for its shapes
    placed = dict(zip(model.factor_blocks, factors, strict=True))
    return [placed.get(k, head) for k in range(len(model.terms))], None if is_core else head


def _holds_matrices(parts: Sequence[Any]) -> bool:
    return all(getattr(part, "ndim", 0) == 2 for part in parts)


def _checked_part(name: str, part: Any) -> NDArray[np.float64]:
    array = to_numpy(part)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"init's {name} must hold real numbers, not {array.dtype}.")
    if count := np.count_nonzero(~(np.isfinite(array) & (array >= 0))):
        raise ValueError(
            f"init's {name} has {count} negative or non-finite entries. "
            "A start must be nonnegative: clip it, or take its absolute value."
        )
    return array.astype(np.float64)


@dataclass(frozen=True)
class Start:
    """Blocks as the solver holds them: of like size, and modelling the data in its unit."""

    backend: Backend
    blocks: Blocks
    exponents: tuple[int, ...]  # the powers of two that lead back to the user's scale
    fixed: dict[int, Any]

    @classmethod
    def of(
        cls, backend: Backend, given: HostBlocks, free: Sequence[int], unit: float, eps: float
    ) -> "Start":
        sizes = [math.frexp(block.max())[1] for block in given]
        shares = _shares(sum(sizes) - round(math.log2(unit)), len(given))
        exponents = tuple(size - share for size, share in zip(sizes, shares, strict=True))
        blocks = [np.ldexp(block, -e) for block, e in zip(given, exponents, strict=True)]
        for k in free:
            bound = eps * (blocks[k].max() or 1.0)
            # A fit's entries can sit somewhat under today's bound, and must resume unchanged.
            blocks[k] = np.where(blocks[k] < bound / 2**16, bound, blocks[k])
        fixed = {k: backend.floats(block) for k, block in enumerate(given) if k not in free}
        return cls(backend, tuple(map(backend.floats, blocks)), exponents, fixed)

    def restored(self, blocks: Blocks) -> list[Any]:
        """Later iterates at the user's scale."""
        with np.errstate(over="ignore"):
            return [
                self.fixed[k] if k in self.fixed else block * 2.0**exponent
                for k, (block, exponent) in enumerate(zip(blocks, self.exponents, strict=True))
            ]


def _shares(total: int, count: int) -> list[int]:
    return [(total + k) // count for k in range(count)]
