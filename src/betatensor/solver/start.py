"""Starting points: random ones, and their scaling for the solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Backend, Blocks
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
                self.fixed[k] if k in self.fixed else self._by_row(block) * 2.0**exponent
                for k, (block, exponent) in enumerate(zip(blocks, self.exponents, strict=True))
            ]

    def _by_row(self, block: Any) -> Any:
        return self.backend.compact(block, block.shape)


def _shares(total: int, count: int) -> list[int]:
    return [(total + k) // count for k in range(count)]
