"""The column z within bounds that minimises the sum of curvature·z²/2 − linear·z, in a shape."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

STIFFEST = 16.0  # a bound on the eigenvalues of DᵀD, for second differences D
_HALVINGS = 12


class Column(NamedTuple):
    curvature: Vector  # above 0
    linear: Vector
    lowest: Vector
    highest: Vector

    def value(self, z: Vector, strength: float) -> float:
        bends = second_differences(z)
        return z @ (self.curvature * z / 2 - self.linear) + strength * (bends @ bends) / 2

    def majorised(self, z: Vector, strength: float) -> "Column":
        """With the smoothness penalty, bounded from above at `z` entry by entry."""
        linear = self.linear + strength * (STIFFEST * z - stiffness(z))
        return self._replace(curvature=self.curvature + STIFFEST * strength, linear=linear)


def second_differences(z: Any) -> Any:
    """D·z, down the columns of any library's array."""
    return z[2:, ...] - 2 * z[1:-1, ...] + z[:-2, ...]


def stiffness(z: Vector) -> Vector:
    """DᵀD·z."""
    bends, product = second_differences(z), np.zeros_like(z)
    product[2:] += bends
    product[1:-1] -= 2 * bends
    product[:-2] += bends
    return product


def is_unimodal(z: Vector) -> bool:
    steps, peak = np.diff(z), np.argmax(z)
    return bool((steps[:peak] >= 0).all() and (steps[peak:] <= 0).all())


def unimodal(column: Column) -> Vector:
    """Isotonic regression on both sides of the best peak, in linear time as Stout has it."""
    z = np.clip(column.linear / column.curvature, column.lowest, column.highest)
    if is_unimodal(z):
        return z
    rising, falling = _Prefixes(column), _Prefixes(Column(*(part[::-1] for part in column)))
    split = int(np.argmin(np.add(rising.costs, falling.costs[::-1])))
    return np.concatenate([rising.levels(split), falling.levels(len(z) - split)[::-1]])


class _Prefixes:
    """The rising fit of every prefix, by pooling adjacent violators."""

    def __init__(self, column: Column) -> None:
        self.costs, self._last_pools = [0.0], list[tuple[Any, ...]]()
        pools = self._last_pools
        for start, entry in enumerate(zip(*(part.tolist() for part in column), strict=True)):
            curvature, linear, low, high = entry
            level = min(max(linear / curvature, low), high)
            while start and pools[start - 1][0] > level:
                _, start, more_curvature, more_linear, other_low, other_high = pools[start - 1]
                curvature, linear = curvature + more_curvature, linear + more_linear
                low, high = max(low, other_low), min(high, other_high)
                level = min(max(linear / curvature, low), high)
            pools.append((level, start, curvature, linear, low, high))
            cost = level * (curvature * level / 2 - linear) if low <= high else math.inf
            self.costs.append(self.costs[start] + cost)

    def levels(self, stop: int) -> Vector:
        z = np.empty(stop)
        while stop:
            level, start, *_ = self._last_pools[stop - 1]
            z[start:stop], stop = level, start
        return z


def smooth(column: Column, z: Vector, strength: float) -> Vector:
    """A projected Newton step from `z`. Once the bounds are found, it is Whittaker's smoother."""
    from scipy.linalg import solveh_banded  # slow to import

    bands = strength * _bands_of_stiffness(len(z))
    bands[0] += column.curvature
    slope = column.curvature * z - column.linear + strength * stiffness(z)
    # An entry that would meet its bound on its own takes no part in the others' step.
    alone = z - slope / bands[0]
    is_free = (column.lowest < alone) & (alone < column.highest)
    for gap in (1, 2):
        bands[gap, :-gap] *= is_free[gap:] & is_free[:-gap]
    step = solveh_banded(bands, -slope, lower=True, check_finite=False)
    value = column.value(z, strength)
    trials = (np.clip(z + step / 2**n, column.lowest, column.highest) for n in range(_HALVINGS))
    return next((trial for trial in trials if column.value(trial, strength) <= value), z)


@functools.lru_cache(maxsize=8)
def _bands_of_stiffness(length: int) -> Vector:
    """The diagonal of DᵀD, and the two below it."""
    patterns = [1, 4, 1], [-2, -2, 0], [1, 0, 0]
    return np.array([np.convolve(np.ones(length - 2), pattern) for pattern in patterns])
