"""Starting points: random ones, and their scaling for the solver."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Backend, Blocks, to_numpy
from ..backends.numpy import NumpyBackend
from ..model import Model
from ..model.moments import Moments
from ..solver.updates.penalty import Penalty
from .problem import Prepared
from .task import Strengths, Unknowns

HostBlocks = list[NDArray[np.float64]]

_HOST = NumpyBackend("float64")
_BALANCING_STEPS = 10  # one is exact for CP, unless a block has both penalties
_OUT_OF_RANGE = "At the scale of x, the penalties overflow {}. Lower l1 and ridge, or rescale x."


def host_blocks(blocks: Iterable[Array]) -> HostBlocks:
    return [np.asarray(to_numpy(block), np.float64) for block in blocks]


def total_of(model: Model, blocks: HostBlocks) -> float:
    """The sum of the model's cells."""
    return float(Moments(_HOST, model).total(tuple(blocks)))


def scaled_to_mean(
    model: Model, blocks: HostBlocks, free: Sequence[int], mean: float
) -> HostBlocks:
    """Scale the `free` blocks so that the model's cells have this mean."""
    total = total_of(model, blocks)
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
    pins: dict[int, tuple[Array, Array]]  # which entries of a free block are fixed, and at what
    penalty: Penalty | None  # on these blocks, in the unit of the layout's loss

    @classmethod
    def of(cls, problem: Prepared, given: HostBlocks, unknowns: Unknowns, eps: float) -> "Start":
        backend, free = problem.layout.divergence.backend, unknowns.free
        blocks, penalty, held = list(given), None, []
        if unknowns.strengths:
            penalty = Penalty.of(_HOST, problem.model, unknowns, given)
            held = penalty.scales.held
            blocks = _balanced(penalty, _without_zeros(blocks, unknowns, eps))

        exponents = _exponents(blocks, problem.unit, held)
        blocks = [np.ldexp(block, -e) for block, e in zip(blocks, exponents, strict=True)]
        blocks = _without_zeros(blocks, unknowns, eps)
        fixed = {k: backend.floats(block) for k, block in enumerate(given) if k not in free}
        penalty = penalty and _in_solver_units(penalty, problem, exponents)
        pins = {
            k: (backend.adopt(mask), backend.floats(given[k])) for k, mask in unknowns.pins.items()
        }
        return cls(backend, tuple(map(backend.floats, blocks)), exponents, fixed, pins, penalty)

    @property
    def movable(self) -> tuple[Array | None, ...]:
        """For each block that is free in part, 1 where an entry is free and 0 where it is fixed."""
        xp, masks = self.backend.xp, {k: mask for k, (mask, _) in self.pins.items()}
        return tuple(
            xp.astype(~masks[k], block.dtype) if k in masks else None
            for k, block in enumerate(self.blocks)
        )

    def restored(self, blocks: Blocks) -> list[Any]:
        """Later iterates at the user's scale."""
        with np.errstate(over="ignore"):
            restored = [
                self.fixed[k] if k in self.fixed else block * 2.0**exponent
                for k, (block, exponent) in enumerate(zip(blocks, self.exponents, strict=True))
            ]
        for k, (is_fixed, values) in self.pins.items():
            restored[k] = self.backend.xp.where(is_fixed, values, restored[k])
        return restored


def _without_zeros(blocks: HostBlocks, unknowns: Unknowns, eps: float) -> HostBlocks:
    lifted = list(blocks)
    for k in unknowns.free:
        bound = eps * (blocks[k].max() or 1.0)
        # A fit's entries can sit somewhat under today's bound, and must resume unchanged.
        if blocks[k].min() < (least := bound / 2**16):
            is_low = (blocks[k] < least) & ~unknowns.pins.get(k, np.False_)
            lifted[k] = np.where(is_low, bound, blocks[k])
    return lifted


def _balanced(penalty: Penalty, blocks: HostBlocks) -> HostBlocks:
    balanced = tuple(blocks)
    with np.errstate(all="ignore"):
        for _ in range(_BALANCING_STEPS):
            balanced = penalty.balanced(balanced)
    if not all(np.isfinite(block).all() and block.any() for block in balanced):
        raise ValueError(_OUT_OF_RANGE.format("float64"))
    return list(balanced)


def _exponents(blocks: HostBlocks, unit: float, held: Sequence[int]) -> tuple[int, ...]:
    """Held blocks keep their unit length."""
    sizes = {k: math.frexp(block.max())[1] for k, block in enumerate(blocks) if k not in held}
    shares = _shares(sum(sizes.values()) - round(math.log2(unit)), len(sizes))
    exponents = {k: size - share for (k, size), share in zip(sizes.items(), shares, strict=True)}
    return tuple(exponents.get(k, 0) for k in range(len(blocks)))


def _in_solver_units(penalty: Penalty, problem: Prepared, exponents: Sequence[int]) -> Penalty:
    divergence = problem.layout.divergence

    def converted(strength: Any, exponent: int) -> Any:
        if strength is None:
            return None
        with np.errstate(all="ignore"):
            strength = np.ldexp(strength, exponent) / problem.true_loss(1.0)
        if not np.max(strength) < divergence.tiny**-0.7:
            raise ValueError(_OUT_OF_RANGE.format(divergence.backend.precision))
        return divergence.backend.floats(strength)

    strengths = tuple(
        Strengths(converted(l1, exponent), converted(ridge, 2 * exponent))
        for (l1, ridge), exponent in zip(penalty.strengths, exponents, strict=True)
    )
    backend = divergence.backend
    anchors = tuple(None if own is None else backend.floats(own) for own in penalty.anchors)
    return Penalty(backend, penalty.scales, strengths, anchors)


def _shares(total: int, count: int) -> list[int]:
    return [(total + k) // count for k in range(count)]
