"""Roots, logarithms and powers of vectors. LLVM's own would call the C library lane by lane.

Each is right to a few units in the last place, from 0 to infinity, and passes NaN on. Only expm1
takes negative numbers.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from .code import Variable
from .values import Value, any_lane, intrinsic, joined, maximum, minimum, pieces, where

_LN2 = math.log(2)
_LN2_ERROR = 2.3190468138462996e-17  # ln 2, less the float64 nearest to it
_FROM_THREE_QUARTERS, _USUAL_ROUNDING = 3, 4  # as AVX-512 encodes them


def sqrt(x: Value) -> Value:
    """By the divider, which works beside the multipliers that `power` keeps busy."""
    return intrinsic("sqrt", x)


def _root(x: Value) -> Value:
    divider_is_idle = x.code.machine.has_quick_divider and not x.code.divides
    if divider_is_idle or not _has_estimate(x):
        return intrinsic("sqrt", x)
    # Bounding its bits makes the estimate finite at 0, and at -0 too.
    bits, bound = _avx512("rsqrt14", x).view(np.uint32), int(np.float32(2.0**100).view(np.uint32))
    estimate = minimum(bits, bound).view(np.float32)
    root = x * estimate
    root += root * (0.5 - root * _halved(estimate))
    # At infinity that is NaN, and this is infinite. Elsewhere it is never the greater.
    if_infinite = x - float(np.finfo(x.dtype).max)
    return where(root > if_infinite, root, if_infinite)


def _reciprocal_root(x: Value) -> Value:
    if not _has_estimate(x):
        return 1.0 / intrinsic("sqrt", x)
    estimate = _avx512("rsqrt14", x)
    residual = 0.5 - x * estimate * _halved(estimate)
    # At 0 and at infinity that is NaN, and any positive number leaves the estimate as it is.
    return estimate + estimate * where(residual < 0.5, residual, 0.5)


def _halved(x: Value) -> Value:
    """Half of a normal float32, without the multipliers, for which everything else waits."""
    return (x.view(np.int32) - 2**23).view(np.float32)


def _has_estimate(x: Value) -> bool:
    """AVX-512 estimates 14 bits, so one Newton step fills a float32 faster than the divider."""
    return _fills_avx512(x) and x.dtype == np.float32


def _fills_avx512(x: Value) -> bool:
    return x.code.machine.has_avx512 and (x.lanes or 1) * x.dtype.itemsize % 64 == 0


def _avx512(name: str, x: Value, before: Sequence[int] = (), after: Sequence[int] = ()) -> Value:
    """An instruction for which LLVM has no portable name, with its immediate operands."""
    lanes, parts = 64 // x.dtype.itemsize, []
    name = f"llvm.x86.avx512.{name}.{'ps' if x.dtype == np.float32 else 'pd'}.512"
    for piece in pieces(x, lanes):
        part, every_lane = piece.register, ir.IntType(lanes)(-1)
        operands = [
            part,
            *map(ir.IntType(32), before),
            part,
            every_lane,
            *map(ir.IntType(32), after),
        ]
        parts.append(Value(x.code, x.code.invoke(name, part.type, operands), x.dtype))
    return joined(parts)


def log2(x: Value) -> Value:
    whole, fraction = _split_log2(x)
    return whole + fraction


def expm1(x: Value) -> Value:
    info = np.finfo(x.dtype)
    # Beyond these bounds the result rounds to -1, or overflows.
    x = minimum(maximum(x, -(info.nmant + 3) * _LN2), (info.maxexp + 0.4) * _LN2)
    whole = intrinsic("rint", x * (1 / _LN2))
    high = float(x.dtype.type(_LN2))
    rest = intrinsic("fma", whole, -(_LN2 - high + _LN2_ERROR), intrinsic("fma", whole, -high, x))
    series = rest * _series(rest, lambda n: 1 / math.factorial(n + 1), -_LN2 / 2, _LN2 / 2)
    half = _power_of_two(whole - 1.0)  # the whole power may overflow where the result does not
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
        result *= _power_of_two(shift)
    else:  # in two factors, to reach subnormal numbers and infinity
        shift = minimum(maximum(shift, 2.0 * info.minexp), -2.0 * info.minexp)
        half = intrinsic("rint", shift * 0.5)
        result = result * _power_of_two(half) * _power_of_two(shift - half)
    if exponent > 0:
        return _with_ends(x, result, at_zero=0.0)
    return where(x == math.inf, 0.0, _with_ends(x, result, at_zero=math.inf))


_CHEAP_POWERS: dict[float, Callable[[Value], Value]] = {
    -1: lambda x: 1.0 / x,
    -0.5: _reciprocal_root,
    0: lambda x: x.code.constant(1, x.dtype).spread(x.lanes),
    0.5: _root,
    1: lambda x: x,
    2: lambda x: x * x,
}


def _split_log2(x: Value) -> tuple[Value, Value]:
    """log2 as a whole number, which is infinite at the ends, and a fraction below 0.6 in size."""
    split, highest = (_split_by_avx512, 1.5) if _fills_avx512(x) else (_split_by_bits, math.sqrt(2))
    whole, mantissa = split(x)
    # ln m = 2·atanh(s), whose series in s² is short.
    s, largest = (mantissa - 1.0) / (mantissa + 1.0), (highest - 1) / (highest + 1)
    return whole, s * _series(s * s, lambda n: 2 / _LN2 / (2 * n + 1), 0, largest**2)


def _split_by_avx512(x: Value) -> tuple[Value, Value]:
    """The exponent, and a mantissa from 0.75 to 1.5."""
    mantissa = _avx512("mask.getmant", x, before=[_FROM_THREE_QUARTERS], after=[_USUAL_ROUNDING])
    exponent, carry = (_avx512("mask.getexp", v, after=[_USUAL_ROUNDING]) for v in (x, mantissa))
    return exponent - carry, mantissa


def _split_by_bits(x: Value) -> tuple[Value, Value]:
    """The exponent, and a mantissa from √½ to √2."""
    info, unsigned = np.finfo(x.dtype), np.dtype(f"u{x.dtype.itemsize}")
    one, root_half, tiny, infinity = (
        int(x.dtype.type(value).view(unsigned))
        for value in (1, math.sqrt(0.5), info.tiny, math.inf)
    )
    normal, bias = Variable(x), Variable(x.code.constant(info.maxexp - 1, x.dtype).spread(x.lanes))
    with x.code.when(any_lane(x.view(unsigned) - tiny >= infinity - tiny)):  # seldom
        subnormal = x < float(info.tiny)
        normal.value = where(subnormal, x * 2.0**info.nmant, x)
        shift = where(subnormal, x.code.constant(-info.nmant, x.dtype), 0.0)
        bias.value -= _with_ends(x, shift, at_zero=-math.inf)
    # This sum carries into the exponent just where the mantissa reaches √2.
    bits = normal.value.view(unsigned) + (one - root_half)
    mantissa = ((bits & (2**info.nmant - 1)) + root_half).view(x.dtype)
    return (bits >> info.nmant).astype(np.int32).astype(x.dtype) - bias.value, mantissa


def _with_ends(x: Value, regular: Value, at_zero: float) -> Value:
    """Infinity and NaN stay as they are."""
    return where(x == 0.0, at_zero, where(x < math.inf, regular, x))


def _power_of_two(whole: Value) -> Value:
    info = np.finfo(whole.dtype)
    biased = (whole.astype(np.int32) + (info.maxexp - 1)).astype(f"u{whole.dtype.itemsize}")
    return (biased << info.nmant).view(whole.dtype)


def _series(x: Value, coefficient: Callable[[int], float], low: float, high: float) -> Value:
    """A power series, to the last place for `x` from `low` to `high`."""
    *others, highest = _economised(coefficient, low, high, float(np.finfo(x.dtype).eps) / 2)
    result = x.code.constant(highest, x.dtype)
    for term in reversed(others):
        result = intrinsic("fma", result, x, term)
    return result


def _economised(
    coefficient: Callable[[int], float], low: float, high: float, precision: float
) -> list[float]:
    """Chebyshev's economisation: trade the highest term for lower ones while that does not show."""
    reach, allowed = max(-low, high), precision * coefficient(0)
    count = next(n for n in itertools.count() if coefficient(n) * reach**n < allowed / 100)
    terms = np.array([coefficient(n) for n in range(count)])
    while True:
        chebyshev = _chebyshev(len(terms) - 1, low, high)
        error = terms[-1] / chebyshev[-1]  # as a Chebyshev polynomial stays within ±1
        if abs(error) > allowed:
            return terms.tolist()
        terms = (terms - error * chebyshev)[:-1]


@functools.cache
def _chebyshev(degree: int, low: float, high: float) -> NDArray[Any]:
    return Chebyshev.basis(degree, [low, high]).convert(kind=Polynomial).coef
