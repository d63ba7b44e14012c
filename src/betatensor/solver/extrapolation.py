"""Extrapolation: how far a block is pushed along its last move, and the weight of that push."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..backends import Array


def _bmme(xp: Any, block: Array, before: Array, alpha: Array) -> Array:
    """The paper's: along the entries that grew, and by no more than the block's own norm."""
    growth = block - xp.minimum(block, before)
    size, growth_size = (xp.sqrt(xp.sum(a * a)) for a in (block, growth))
    cap = size / (growth_size + xp.finfo(block.dtype).eps * size)
    return block + xp.minimum(alpha, cap) * growth


def _log(xp: Any, block: Array, before: Array, alpha: Array, most: float) -> Array:
    """Multiplicative updates move in the logarithm, so push there, in both directions."""
    return block * xp.clip(block / before, 1 / most, most) ** alpha


EXTRAPOLATIONS: dict[str, Callable[[Any, Array, Array, Array], Array]] = {
    "bmme": _bmme,
    "log": partial(_log, most=2.0),
    # On sparse counts, the wider clip drives entries to the bound before they have found a use.
    "auto": partial(_log, most=1.25),
}


@dataclass
class Momentum:
    """Nesterov's weights. The first after a reset is 0, which gives a plain step."""

    t: float = 1.0

    def advance(self) -> float:
        before, self.t = self.t, (1 + math.sqrt(1 + 4 * self.t**2)) / 2
        return (before - 1) / self.t

    def reset(self) -> None:
        self.t = 1.0
