"""An array whose operators record what they would compute."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .operations import converted, copied, copy_into, elementwise
from .products import contracted
from .tape import Unrecordable, current
from .views import Shape, View


def _operator(name: str, swapped: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    return lambda a, b: apply(name, b, a) if swapped else apply(name, a, b)


class Symbol:
    __slots__ = ("turn", "view")
    __array_ufunc__ = None  # NumPy's numbers then leave their operators to ours

    def __init__(self, view: View, turn: "Symbol | None" = None) -> None:
        self.view, self.turn = view, turn  # the counter of a loop, if the view moves with it

    @property
    def shape(self) -> Shape:
        return self.view.shape

    @property
    def ndim(self) -> int:
        return len(self.view.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.view.buffer.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def mT(self) -> "Symbol":
        return self.transpose(*range(self.ndim - 2), self.ndim - 1, self.ndim - 2)

    def transpose(self, *axes: int) -> "Symbol":
        return Symbol(self.view.permuted(axes), self.turn)

    def reshape(self, shape: Sequence[int], copy: bool | None = None) -> "Symbol":
        rest = math.prod(self.shape) // abs(math.prod(shape))
        shape = tuple(rest if length == -1 else length for length in shape)
        if view := self.view.reshaped(shape):
            return Symbol(view, self.turn)
        if copy is False:
            raise Unrecordable("It needs a view where only a copy is possible.")
        return Symbol(copied(view_of(self))).reshape(shape)

    def __getitem__(self, key: Any) -> "Symbol":
        parts = list(key) if isinstance(key, tuple) else [key]
        if not any(part is ... for part in parts):
            parts.append(...)
        at = next(place for place, part in enumerate(parts) if part is ...)
        parts[at : at + 1] = [slice(None)] * (self.ndim + 1 - sum(p is not None for p in parts))
        buffer, _, _, offset, move = self.view
        axes, kept, turn = zip(self.shape, self.view.strides, strict=True), [], self.turn
        for part in parts:
            length, stride = (1, 0) if part is None else next(axes)
            if isinstance(part, Symbol):
                move, turn = move + stride, part
            elif isinstance(part, int):
                offset += range(length)[part] * stride
            elif (span := range(length)[part or slice(None)]) and span.step > 0:
                offset += span.start * stride
                kept.append((len(span), stride * span.step if len(span) > 1 else 0))
            else:
                raise Unrecordable("It takes an empty or a reversed slice.")
        shape, strides = (tuple(axis[k] for axis in kept) for k in (0, 1))
        return Symbol(View(buffer, shape, strides, offset, move), turn)

    def __setitem__(self, key: Any, values: Any) -> None:
        copy_into(view_of(self[key]), view_of(values, self.dtype))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = __and__ = __rand__ = _operator("multiply")
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swapped=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swapped=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swapped=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", swapped=True)
    __or__ = __ror__ = _operator("maximum")

    def __neg__(self) -> "Symbol":
        return self * -1.0

    def __pow__(self, exponent: Any) -> "Symbol":
        """Of positive numbers."""
        if isinstance(exponent, Symbol):
            return apply("exp", exponent * apply("log", self))
        return apply(float(exponent), self)

    def __eq__(self, other: Any) -> "Symbol":  # type: ignore[override]
        return (self <= other) & (self >= other)

    def __invert__(self) -> "Symbol":
        return 1.0 - self

    def __matmul__(self, other: "Symbol") -> "Symbol":
        if max(self.ndim, other.ndim) > 2:
            raise Unrecordable("It multiplies stacks of matrices.")
        left, right = "ik"[-self.ndim :], "kj"[: other.ndim]
        return contraction([left, right], (left + right).replace("k", ""), self, other)

    def __bool__(self) -> bool:
        raise Unrecordable("It branches on the values of an array.")


def view_of(operand: Any, dtype: np.dtype[Any] | None = None) -> View:
    """A symbol or a number, in that type."""
    if not isinstance(operand, Symbol):
        if not isinstance(operand, int | float | np.floating) or dtype is None:
            raise Unrecordable(f"It uses a {type(operand).__name__} that is no argument.")
        return current.get().number(float(operand), dtype)
    if operand.turn is not None and operand.turn is not current.get().turn:
        raise Unrecordable("It indexes by something other than the innermost loop's counter.")
    return operand.view if dtype is None else converted(operand.view, dtype)


def common_type(*operands: Any) -> np.dtype[Any]:
    """Python's numbers take the type of the arrays."""
    types = (operand.dtype for operand in operands if isinstance(operand, Symbol))
    return max(types, key=lambda dtype: dtype.itemsize)


def apply(name: str | float, *operands: Any, dtype: np.dtype[Any] | None = None) -> Symbol:
    dtype = common_type(*operands) if dtype is None else dtype
    return Symbol(elementwise(name, [view_of(operand, dtype) for operand in operands]))


def contraction(terms: Sequence[str], output: str, *operands: Symbol) -> Symbol:
    dtype = common_type(*operands)
    views = [view_of(operand, dtype) for operand in operands]
    turn = operands[0].turn if len(operands) == 1 else None  # the result may be a view
    return Symbol(contracted(terms, output, views), turn)
