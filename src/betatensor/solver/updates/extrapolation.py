"""Extrapolation: how far a block is pushed along its last move."""

from collections.abc import Callable
from typing import Any

from ...backends import Array


def _bmme(xp: Any, block: Array, before: Array, momentum: Array) -> Array:
    """The paper's: along the entries that grew, and by no more than the block's own norm."""
    growth = block - xp.minimum(block, before)
    size, growth_size = (xp.sqrt(xp.sum(a * a)) for a in (block, growth))
    cap = size / (growth_size + xp.finfo(block.dtype).eps * size)
    return block + xp.minimum(momentum, cap) * growth


def _log(xp: Any, block: Array, before: Array, momentum: Array) -> Array:
    """Multiplicative updates move in the logarithm, so push there, in both directions."""
    return block * xp.clip(block / before, 0.5, 2.0) ** momentum


def _linear(xp: Any, block: Array, before: Array, momentum: Array) -> Array:
    return block + momentum * (block - before)


EXTRAPOLATIONS: dict[str, Callable[[Any, Array, Array, Array], Array]] = {
    "bmme": _bmme,
    "log": _log,
    "auto": _linear,  # for HALS; relaxation.py has that of the multiplicative updates
}
