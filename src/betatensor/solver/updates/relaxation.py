"""The default extrapolation of multiplicative updates: over-relaxation, and then momentum.

It works on the logarithms of the entries. An update finds each row's scale at once, but shifts
contribution within a row slowly wherever components resemble each other. So:

1. Split the step into each row's mean and the shift within the row.
2. Estimate the curvature along the shifts from the last two steps, as Barzilai and Borwein do.
3. Lengthen the shift as far as that curvature allows, and undo the damping of the mean by αγ.
4. Add momentum.
"""

import math
from typing import Any, NamedTuple

from ...backends import Array
from ...divergence import Divergence
from .contributions import Contributions

_REACH = math.log(1.25)  # on sparse counts, more drives entries down before they have found a use
_CAUTION = 0.7  # momentum is stable only up to 4/3 of the inverse curvature, which is a guess
_FIRST_STRETCH, _MOST_STRETCH, _STRETCH_GROWTH = 2.0, 16.0, 1.6


class RelaxationState(NamedTuple):
    """What one block's last step leaves for the next."""

    shift: Array
    move: Array  # from the last point to this one
    push: Array  # the part of it that was momentum
    stretch: Array  # how many times the shift was taken

    @classmethod
    def fresh(cls, divergence: Divergence, block: Array) -> "RelaxationState":
        zeros = divergence.backend.xp.zeros_like(block)
        # The first step is plain, which halves the stretch.
        return cls(zeros, zeros, zeros, divergence.backend.floats(2 * _FIRST_STRETCH))


def relaxed(
    divergence: Divergence,
    block: Array,
    growth: Array,
    contributions: Contributions,
    last: RelaxationState,
    momentum: Array,
) -> tuple[Array, RelaxationState]:
    """Push `block`, which has just grown by `growth`. A `momentum` of 0 leaves it as it is."""
    xp, is_pushed = divergence.backend.xp, momentum > 0
    step = _within_reach(xp, xp.log(growth))
    mean = contributions.row_means(step)
    shift = step - mean

    change = last.shift - shift
    weighted = contributions.entries * change
    inverse_curvature = xp.abs(xp.sum(weighted * last.move)) / (
        xp.sum(weighted * change) + divergence.tiny
    )
    stretch = xp.minimum(last.stretch * _STRETCH_GROWTH, _CAUTION * inverse_curvature)
    stretch = xp.clip(xp.where(is_pushed, stretch, last.stretch / 2), 1.0, _MOST_STRETCH)

    share, damping = xp.astype(is_pushed, shift.dtype), divergence.alpha * divergence.gamma()
    further = _within_reach(xp, share * (stretch - 1) * shift)
    if damping != 1:
        further += share * (1 / damping - 1) * mean
    push = momentum * _within_reach(xp, last.push + step + further)
    further += push
    return block * xp.exp(further), RelaxationState(shift, step + further, push, stretch)


def _within_reach(xp: Any, logarithms: Array) -> Array:
    return xp.clip(logarithms, -_REACH, _REACH)
