"""The functions of the array API, and those that opt_einsum dispatches to, for symbols."""

import functools
import string
from collections.abc import Sequence
from typing import Any

import numpy as np

from .operations import copied, storage_order
from .products import reduced
from .symbol import Symbol, apply, common_type, contraction, view_of
from .views import View

float32, float64, finfo = np.float32, np.float64, np.finfo

abs, exp, log, sqrt, maximum, minimum = (
    functools.partial(apply, name) for name in ("abs", "exp", "log", "sqrt", "maximum", "minimum")
)
reshape = Symbol.reshape

Axes = int | Sequence[int] | None


def where(condition: Symbol, chosen: Any, otherwise: Any) -> Symbol:
    has_type = isinstance(chosen, Symbol) or isinstance(otherwise, Symbol)
    dtype = common_type(chosen, otherwise) if has_type else condition.dtype
    return apply("where", condition, chosen, otherwise, dtype=dtype)


def clip(x: Symbol, min: Any = None, max: Any = None) -> Symbol:
    if min is not None and max is not None:
        return apply("clip", x, min, max)
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def astype(x: Symbol, dtype: Any, copy: bool = True) -> Symbol:
    return Symbol(view_of(x, np.dtype(dtype)), x.turn) if x.dtype != dtype else asarray(x, copy)


def asarray(x: Symbol, copy: bool | None = None) -> Symbol:
    return Symbol(copied(view_of(x), storage_order(x.view.strides))) if copy else x


def full(shape: Sequence[int], value: float, dtype: Any, device: Any = None) -> Symbol:
    result = Symbol(View.fresh(np.dtype(dtype), tuple(shape)))
    result[...] = value
    return result


def ones(shape: Sequence[int], dtype: Any, device: Any = None) -> Symbol:
    return full(shape, 1.0, dtype)


def full_like(x: Symbol, fill_value: float) -> Symbol:
    result = Symbol(View.fresh(x.dtype, x.shape, storage_order(x.view.strides)))
    result[...] = fill_value
    return result


zeros_like, ones_like = (functools.partial(full_like, fill_value=value) for value in (0.0, 1.0))


def _reduce(name: str, x: Symbol, axis: Axes = None, keepdims: bool = False) -> Symbol:
    listed = range(x.ndim) if axis is None else [axis] if isinstance(axis, int) else axis
    gone = [each % x.ndim for each in listed]
    if not gone:
        return x
    kept = [each for each in range(x.ndim) if each not in gone]
    result = Symbol(reduced(name, [view_of(x).permuted(kept + gone)], len(kept)))
    shape = [1 if each in gone else length for each, length in enumerate(x.shape)]
    return result.reshape(shape) if keepdims else result


sum, max = functools.partial(_reduce, "sum"), functools.partial(_reduce, "max")


def permute_dims(x: Symbol, axes: Sequence[int]) -> Symbol:
    return x.transpose(*axes)


transpose = permute_dims


def einsum(subscripts: str, *operands: Symbol) -> Symbol:
    """From left to right, since opt_einsum leaves only tiny contractions of many operands."""
    inputs, output = subscripts.split("->")
    terms, pending = inputs.split(","), list(operands)
    while len(terms) > 2:
        needed = "".join(terms[2:]) + output
        kept = "".join(index for index in dict.fromkeys(terms[0] + terms[1]) if index in needed)
        pending[:2] = [contraction(terms[:2], kept, *pending[:2])]
        terms[:2] = [kept]
    return contraction(terms, output, *pending)


def tensordot(a: Symbol, b: Symbol, axes: tuple[Sequence[int], Sequence[int]]) -> Symbol:
    first, second = string.ascii_letters[: a.ndim], list(string.ascii_letters[a.ndim :][: b.ndim])
    for axis, other in zip(*axes, strict=True):
        second[other] = first[axis]
    both = first + "".join(second)
    output = "".join(index for index in both if both.count(index) == 1)
    return contraction([first, "".join(second)], output, a, b)
