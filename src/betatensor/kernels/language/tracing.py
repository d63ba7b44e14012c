"""A backend whose arrays are vector registers. Running a formula on it emits its code."""

from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from ...backends import Array, Backend
from . import elementary, roots
from .float_bits import Normal
from .values import Value, maximum, minimum, where


def _filled(like: Value, number: float) -> Value:
    return like.code.constant(number, like.dtype).spread(like.lanes)


def _clip(x: Value, min: float, max: float | None = None) -> Value:
    return maximum(x if max is None else minimum(x, max), min)


class TracingBackend(Backend):
    """Sums over cells stay lane by lane here, and the loop around the formula completes them."""

    name = "tracing"
    xp: ClassVar[Any] = SimpleNamespace(
        float32=np.float32,
        float64=np.float64,
        asarray=lambda x, copy=None: x,
        astype=lambda x, dtype, copy=True: x.astype(dtype),
        ones_like=lambda x: _filled(x, 1),
        zeros_like=lambda x: _filled(x, 0),
        clip=_clip,
        maximum=maximum,
        where=where,
        sqrt=roots.sqrt,
        log2=elementary.log2,
        expm1=elementary.expm1,
    )

    def raise_to(self, base: Array, exponent: float) -> Array:
        return elementary.power(base, exponent)

    def root_and_its_reciprocal(self, array: Array) -> tuple[Array, Array]:
        reciprocal = roots.reciprocal_root(self.normal(array))
        return array * reciprocal, reciprocal

    def x_log_x(self, x: Array) -> Array:
        return elementary.x_log_x(x)

    def normal(self, array: Array) -> Array:
        return Normal(array.code, array.register, array.dtype)

    def spread(self, array: Array, like: Array) -> Array:
        return array.spread(like.lanes)

    def dot(self, a: Array, b: Array) -> Array:
        return a * b

    def widen(self, array: Array) -> Array:
        return array
