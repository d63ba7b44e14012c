"""Logarithms and powers of vectors. LLVM's own would call the C library lane by lane.

Each is right to a few units in the last place, from 0 to infinity, and passes NaN on. Only expm1
takes negative numbers.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from . import x86
from .code import Variable
from .float_bits import Normal, any_is_abnormal, power_of_two, split_normal
from .roots import reciprocal_root, root
from .values import Operand, Value, intrinsic, maximum, minimum, where

_LN2, _ROOT2 = math.log(2), math.sqrt(2)
_LN2_ERROR = 2.3190468138462996e-17  # ln 2, less the float64 nearest to it


def log2(x: Value) -> Value:
    whole, fraction = _split_log2(x)
    return whole + fraction


def x_log_x(x: Value) -> Value:
    """It needs no special cases: where the logarithm is wrong, `x` is too small for it to show."""
    whole, mantissa = split_normal(x, _LN2)
    return x * _plus_log2(whole, mantissa, _LN2)


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    # Beyond these bounds the result rounds to -1, or overflows.
    x = minimum(maximum(x, -(info.nmant + 3) * _LN2), (info.maxexp + 0.4) * _LN2)
    whole = intrinsic("rint", x * (1 / _LN2))
    high = float(x.dtype.type(_LN2))
    rest = intrinsic("fma", whole, -(_LN2 - high + _LN2_ERROR), intrinsic("fma", whole, -high, x))
    series = rest * _series(rest, lambda n: 1 / math.factorial(n + 1), -_LN2 / 2, _LN2 / 2)
    half = power_of_two(whole - 1.0)  # the whole power may overflow where the result does not
    return where(x == x, (half * series + (half - 0.5)) * 2.0, x)


def power(x: Value, exponent: float) -> Value:
    """`x ** exponent`. Each unit of the exponent adds two units to the error in the last place."""
    if exponent in _CHEAP_POWERS:
        return _CHEAP_POWERS[exponent](x)
    info = np.finfo(x.dtype)
    whole, fraction = _split_log2(x)
    # The product with `whole` is large, so it is made in two parts, of which the first is exact.
    scale = 2.0 ** (12 - math.frexp(exponent)[1])
    high = round(exponent * scale) / scale
    large, small = whole * high, whole * (exponent - high) + fraction * exponent
    shift = intrinsic("rint", large + small)
    rest = (large - shift) + small
    result = 1.0 + rest * _series(
        rest, lambda n: _LN2 ** (n + 1) / math.factorial(n + 1), -0.5, 0.5
    )
    if abs(exponent) * (info.maxexp + info.nmant) < -info.minexp:
        result *= power_of_two(shift)
    else:  # in two factors, to reach subnormal numbers and infinity
        shift = minimum(maximum(shift, 2.0 * info.minexp), -2.0 * info.minexp)
        half = intrinsic("rint", shift * 0.5)
        result = result * power_of_two(half) * power_of_two(shift - half)
    if isinstance(x, Normal):
        return result
    if exponent > 0:
        return _with_ends(x, result, at_zero=0.0)
    return where(x == math.inf, 0.0, _with_ends(x, result, at_zero=math.inf))


_CHEAP_POWERS: dict[float, Callable[[Value], Value]] = {
    -1: lambda x: 1.0 / x,
    -0.5: reciprocal_root,
    0: lambda x: x.code.constant(1, x.dtype).spread(x.lanes),
    0.5: root,
    1: lambda x: x,
    2: lambda x: x * x,
}


def _split_log2(x: Value) -> tuple[Value, Value]:
    """log2 as a whole number, which is infinite at the ends, and a fraction within ±½."""
    if isinstance(x, Normal):
        exponent, reduced = split_normal(x)
        return exponent, _plus_log2(-0.0, reduced)
    info = np.finfo(x.dtype)
    whole, mantissa = map(Variable, split_normal(x))
    with x.code.when(any_is_abnormal(x)):
        subnormal = x < float(info.tiny)
        exponent, mantissa.value = split_normal(where(subnormal, x * 2.0**info.nmant, x))
        exponent = where(subnormal, exponent - info.nmant, exponent)
        whole.value = _with_ends(x, exponent, at_zero=-math.inf)
    return whole.value, _plus_log2(-0.0, mantissa.value)


def _plus_log2(known: Operand, mantissa: Value, scale: float = 1.0) -> Value:
    """known + scale·log2(mantissa), for a mantissa from √½ to √2."""
    if x86.fills(mantissa, 64):
        from_table, rest, low, high = _nearer_to_one(mantissa, scale)
        series = _series(rest, lambda n: (-1) ** n / _LN2 / (n + 1), low, high, scale)
        return (known + from_table) + rest * series
    # ln(m) = 2·atanh(s), whose series in s² is short.
    s, largest = (mantissa - 1.0) / (mantissa + 1.0), (_ROOT2 - 1) / (_ROOT2 + 1)
    return known + s * _series(s * s, lambda n: 2 / _LN2 / (2 * n + 1), 0, largest**2, scale)


def _nearer_to_one(mantissa: Value, scale: float) -> tuple[Value, Value, float, float]:
    """Write it as (1 + rest)/factor, with one of sixteen factors, so that no division is needed.

    Return −scale·log2(factor), the rest, and the bounds of the rest.
    """
    dtype = mantissa.dtype
    bits, shift = np.dtype(f"u{dtype.itemsize}"), np.finfo(dtype).nmant - 4
    lowest = int(np.array(_ROOT2 / 2, dtype).view(bits))
    edges = (lowest + (np.arange(17) << shift)).astype(bits).view(dtype).astype(float)
    starts, ends = edges[:-1], edges[1:]
    # Around 1 the logarithm is tiny, and would lose its digits beside an entry of the table.
    factors = np.where((starts <= 1) & (ends >= 1), 1, 2 / (starts + ends)).astype(dtype)
    logarithms = (-scale * np.log2(factors.astype(float))).astype(dtype)
    keys = (mantissa.view(bits) - lowest) >> shift
    rest = intrinsic("fma", mantissa, x86.looked_up(factors, keys), -1.0)
    return x86.looked_up(logarithms, keys), rest, min(starts * factors) - 1, max(ends * factors) - 1


def _with_ends(x: Value, regular: Value, at_zero: float) -> Value:
    """Infinity and NaN stay as they are."""
    return where(x == 0.0, at_zero, where(x < math.inf, regular, x))


def _series(
    x: Value, coefficient: Callable[[int], float], low: float, high: float, scale: float = 1.0
) -> Value:
    """`scale` times a power series, to about the last place for `x` from `low` to `high`."""
    reach, allowed = max(-low, high), 1.1 * float(np.finfo(x.dtype).eps) * coefficient(0)
    count = next(n for n in itertools.count() if abs(coefficient(n)) * reach**n < allowed / 100)
    terms = _economised(tuple(map(coefficient, range(count))), low, high, allowed)
    *others, highest = (scale * term for term in terms)
    result = x.code.constant(highest, x.dtype)
    for term in reversed(others):
        result = intrinsic("fma", result, x, term)
    return result


@functools.cache
def _economised(terms: tuple[float, ...], low: float, high: float, allowed: float) -> list[float]:
    """Chebyshev's economisation: trade the highest terms for lower ones where that is `allowed`."""
    chebyshev = np.polynomial.Chebyshev.cast(np.polynomial.Polynomial(terms), [low, high])
    kept = chebyshev.trim(allowed)  # as a Chebyshev polynomial stays within ±1
    shortened = terms - np.polynomial.Polynomial.cast(chebyshev - kept)
    return shortened.coef[: len(kept)].tolist()
