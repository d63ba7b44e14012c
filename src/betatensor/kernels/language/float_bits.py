"""What integer instructions can read from a float, or do to it, beside the busy multipliers."""

import functools
import math

import numpy as np

from . import x86
from .values import Operand, Value, alike, any_lane, intrinsic, maximum, pieces


class Normal(Value):
    """Positive, and neither it nor its reciprocal is subnormal: functions need no special cases."""

    def __rtruediv__(self, other: Operand) -> Value:
        """Where the divider is slow, by an estimate of the reciprocal and Newton's steps."""
        x, y = alike(other, Value(self.code, self.register, self.dtype))
        if not x86.fills(y, 64) or y.code.machine.has_quick_divider:
            return x / y
        estimate = x86.avx512("rcp14", y)
        if y.dtype == np.float64:
            estimate += estimate * (1.0 - y * estimate)
        rough = x * estimate
        return intrinsic("fma", x - rough * y, estimate, rough)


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


def halved(x: Value) -> Value:
    """Half of a normal float32."""
    return (x.view(np.int32) - 2**23).view(np.float32)


def _top_bits(x: Value) -> Value:
    """The 32 that hold the sign and the exponent. AVX2 can do little with 64-bit integers."""
    if x.dtype.itemsize == 4:
        return x.view(np.int32)
    return (x.view(np.uint64) >> 32).astype(np.int32)
