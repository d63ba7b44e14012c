"""What the backends have in common on which a formula writes the code of a kernel."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from .base import Backend
from .placement import Array

Operation = Callable[..., Array]


def formula_namespace(
    *,
    full_like: Operation,
    maximum: Operation,
    minimum: Operation,
    where: Operation,
    sqrt: Operation,
    log2: Operation,
    expm1: Operation,
) -> SimpleNamespace:
    """All of the array API that a formula may use."""
    return SimpleNamespace(
        float32=np.float32,
        float64=np.float64,
        asarray=lambda x, copy=None: x,
        astype=lambda x, dtype, copy=True: x.astype(dtype),
        ones_like=lambda x: full_like(x, 1),
        zeros_like=lambda x: full_like(x, 0),
        clip=lambda x, min, max=None: maximum(x if max is None else minimum(x, max), min),
        maximum=maximum,
        minimum=minimum,
        where=where,
        sqrt=sqrt,
        log2=log2,
        expm1=expm1,
    )


class FormulaBackend(Backend):
    """Sums stay cell by cell here, and the loop around the formula completes them."""

    def dot(self, a: Array, b: Array) -> Array:
        return a * b

    def widen(self, array: Array) -> Array:
        return array
