"""Square roots of vectors, shared out between the divider and the multipliers.

Each is right to a few units in the last place, from 0 to infinity, and passes NaN on.
"""

from typing import Any

import numpy as np

from . import x86
from .float_bits import Normal
from .values import Operand, Value, intrinsic, joined, pieces

_EXPONENT_OFFSET = 0x5FE6EB50C7B537A9
_SERIES: tuple[Any, ...] = 1 / 2, 3 / 8, 5 / 16, 35 / 128  # of 1/√(1 − e), after its first term


def sqrt(x: Value) -> Value:
    """By the divider, which works beside the multipliers that the other two keep busy."""
    return intrinsic("sqrt", x)


def root(x: Value) -> Value:
    if not _is_worth_estimating(x) or (x.lanes or 1) < x.code.machine.step(x.dtype):
        return sqrt(x)
    first, second = pieces(x, x.register.type.count // 2)
    return joined([sqrt(first), _without_the_divider(second, times=second)])


def reciprocal_root(x: Value) -> Value:
    return _without_the_divider(x) if _is_worth_estimating(x) else 1.0 / sqrt(x)


def _is_worth_estimating(x: Value) -> bool:
    """NEON's dividers are fast enough."""
    return isinstance(x, Normal) and (x86.fills(x, 32) or x86.fills(x, 64))


def _without_the_divider(x: Value, times: Operand = 1.0) -> Value:
    """times/√x."""
    if x.dtype == np.float32:
        estimate = x86.rough_reciprocal_root(x)
        halved = (estimate.view(np.int32) - 2**23).view(np.float32)  # without a multiplier
        result = times * estimate
        return result + result * (0.5 - x * estimate * halved)
    # Halving and negating the exponent, with the mantissa in tow, is right to 3.5%.
    estimate = (_EXPONENT_OFFSET - (x.view(np.uint64) >> 1)).view(np.float64)
    for terms in (4, 2):
        error = 1.0 - x * estimate * estimate
        *lower, series = _SERIES[:terms]
        for term in reversed(lower):
            series = series * error + term
        estimate += estimate * error * series
    return times * estimate
