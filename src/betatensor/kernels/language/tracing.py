"""A backend whose arrays are vector registers. Running a formula on it emits its code."""

from typing import Any, ClassVar

from ...backends import Array
from ...backends.tracing import FormulaBackend, formula_namespace
from . import elementary, roots
from .float_bits import Normal
from .values import Value, maximum, minimum, where


def _filled(like: Value, number: float) -> Value:
    return like.code.constant(number, like.dtype).spread(like.lanes)


class TracingBackend(FormulaBackend):
    name = "tracing"
    xp: ClassVar[Any] = formula_namespace(
        full_like=_filled,
        maximum=maximum,
        minimum=minimum,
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
