"""What integer instructions can read from a float, or do to it, beside the busy multipliers."""

import functools
import math

import numpy as np

from .values import Value, any_lane, maximum, pieces


class Normal(Value):
    """Positive, and neither it nor its reciprocal is subnormal: functions need no special cases."""


def any_is_abnormal(x: Value) -> Value:
    """Whether any lane is other than a positive normal number."""
    info = np.finfo(x.dtype)
    # In the top 32 bits, where the exponent's lowest is this one.
    tiny = 1 << info.nmant % 32
    above_tiny = _top_bits(x).view(np.uint32) - tiny
    registers = pieces(above_tiny, min(x.lanes or 1, x.code.machine.lanes(np.uint32)))
    return any_lane(functools.reduce(maximum, registers) >= (2**info.nexp - 2) * tiny)


def split_normal(x: Value, scale: float = 1.0) -> tuple[Value, Value]:
    """`scale` times the exponent of a positive normal number, and a mantissa from √½ to √2."""
    signed, digits = np.dtype(f"i{x.dtype.itemsize}"), int(np.finfo(x.dtype).nmant)
    bits, lowest = x.view(signed), int(x.dtype.type(math.sqrt(0.5)).view(signed))
    # This difference borrows from the exponent just where the mantissa is below √2.
    exponent = (bits - lowest) & -(2**digits)
    mantissa = (bits - exponent).view(x.dtype)
    if x.code.machine.name == "AVX2":
        exponent, digits = _top_bits(exponent), digits % 32
    return exponent.astype(x.dtype) * (scale / 2**digits), mantissa


def power_of_two(whole: Value) -> Value:
    info = np.finfo(whole.dtype)
    biased = (whole.astype(np.int32) + (info.maxexp - 1)).astype(f"u{whole.dtype.itemsize}")
    return (biased << info.nmant).view(whole.dtype)


def _top_bits(x: Value) -> Value:
    """The 32 that hold the sign and the exponent. AVX2 can do little with 64-bit integers."""
    if x.dtype.itemsize == 4:
        return x.view(np.int32)
    return (x.view(np.uint64) >> 32).astype(np.int32)
