"""Square roots of vectors, shared out between the divider and the multipliers.

Each is right to a few units in the last place, from 0 to infinity, and passes NaN on.
"""

from typing import Any

import numpy as np

from . import x86
from .float_bits import Normal, halved
from .values import Operand, Value, intrinsic, joined, minimum, pieces, where

_EXPONENT_OFFSET = 0x5FE6EB50C7B537A9
_SERIES: tuple[Any, ...] = 1 / 2, 3 / 8, 5 / 16, 35 / 128  # of 1/√(1 − e), after its first term


def sqrt(x: Value) -> Value:
    """By the divider, which works beside the multipliers that the other two keep busy."""
    return intrinsic("sqrt", x)


def root(x: Value) -> Value:
    by_divider, lanes = x.code.machine.has_quick_divider, x.lanes or 1
    if _is_worth_estimating(x) and by_divider and lanes >= x.code.machine.step(x.dtype):
        first, second = pieces(x, lanes // 2)
        return joined([sqrt(first), _without_the_divider(second, times=second)])
    if _is_worth_estimating(x) and not (by_divider or _has_fine_estimate(x)):
        return _without_the_divider(x, times=x)
    if by_divider or not _has_fine_estimate(x):
        return sqrt(x)
    # Bounding its bits makes the estimate finite at 0, and at -0 too.
    bound = int(np.float32(2.0**100).view(np.uint32))
    estimate = minimum(x86.avx512("rsqrt14", x).view(np.uint32), bound).view(np.float32)
    result = x * estimate
    result += result * (0.5 - result * halved(estimate))
    # At infinity that is NaN, and this is infinite. Elsewhere it is never the greater.
    if_infinite = x - float(np.finfo(x.dtype).max)
    return where(result > if_infinite, result, if_infinite)


def reciprocal_root(x: Value) -> Value:
    if _is_worth_estimating(x):
        return _without_the_divider(x)
    if _has_fine_estimate(x):
        estimate = x86.avx512("rsqrt14", x)
        return _refined(estimate, residual=0.5 - x * estimate * halved(estimate))
    if x.dtype == np.float32 and x86.fills(x, 32):
        # AVX2 estimates 11 bits, and only of normal numbers, which a root is.
        exact_root = sqrt(x)
        estimate = x86.avx2("rcp", exact_root)
        return _refined(estimate, residual=1.0 - exact_root * estimate)
    return 1.0 / sqrt(x)


def _is_worth_estimating(x: Value) -> bool:
    """NEON's dividers are fast enough."""
    return isinstance(x, Normal) and (x86.fills(x, 32) or x86.fills(x, 64))


def _without_the_divider(x: Value, times: Operand = 1.0) -> Value:
    """times/√x."""
    if x.dtype == np.float32:
        estimate = x86.avx512("rsqrt14", x) if x86.fills(x, 64) else x86.avx2("rsqrt", x)
        result = times * estimate
        return result + result * (0.5 - x * estimate * halved(estimate))
    # Halving and negating the exponent, with the mantissa in tow, is right to 3.5%.
    estimate = (_EXPONENT_OFFSET - (x.view(np.uint64) >> 1)).view(np.float64)
    for terms in (4, 2):
        error = 1.0 - x * estimate * estimate
        *lower, series = _SERIES[:terms]
        for term in reversed(lower):
            series = series * error + term
        estimate += estimate * error * series
    return times * estimate


def _has_fine_estimate(x: Value) -> bool:
    """AVX-512 estimates 14 bits, so one Newton step fills a float32 faster than the divider."""
    return x.dtype == np.float32 and x86.fills(x, 64)


def _refined(estimate: Value, residual: Value) -> Value:
    """A Newton step."""
    # At 0 and at infinity the residual is NaN, and any positive one leaves the estimate as it is.
    return estimate + estimate * where(residual < 0.5, residual, 0.5)
