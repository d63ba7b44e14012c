"""Numbers and vectors in registers. Their operators emit LLVM IR, with NumPy's rules for types."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .machine import Machine

Operand: TypeAlias = "Value | float"
Operator: TypeAlias = Callable[["Value", Operand], "Value"]

_FLOATS = {2: ir.HalfType(), 4: ir.FloatType(), 8: ir.DoubleType()}
_I32 = ir.IntType(32)


def ir_type(dtype: DTypeLike, lanes: int | None = None) -> Any:
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        element = _FLOATS[dtype.itemsize]
    else:
        element = ir.IntType(1 if dtype.kind == "b" else 8 * dtype.itemsize)
    return element if lanes is None else ir.VectorType(element, lanes)


class Emitter:
    """Where a value's instructions go. `Code` adds loops, calls and memory."""

    def __init__(self, machine: Machine, builder: Any) -> None:
        self.machine, self.builder = machine, builder

    def constant(self, number: float, dtype: DTypeLike = np.int64) -> "Value":
        with np.errstate(over="ignore", under="ignore"):
            exact = np.array(number, dtype).item()
        return Value(self, ir.Constant(ir_type(dtype), exact), dtype)

    def zeros(self, dtype: DTypeLike, lanes: int | None = None) -> "Value":
        return Value(self, ir.Constant(ir_type(dtype, lanes), None), dtype)

    def when(self, condition: "Value") -> AbstractContextManager[Any]:
        return self.builder.if_then(condition.register)

    def either(self, condition: "Value") -> AbstractContextManager[Any]:
        """Gives two context managers: for the true branch, and for the false one."""
        return self.builder.if_else(condition.register)

    def invoke(self, name: str, result_type: Any, registers: Sequence[Any]) -> Any:
        """Call one of LLVM's own functions."""
        module = self.builder.module
        signature = ir.FunctionType(result_type, [register.type for register in registers])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, registers)


def _arithmetic(on_floats: str, on_ints: str, swapped: bool = False) -> Operator:
    def operator(value: "Value", other: Operand) -> "Value":
        a, b = alike(other, value) if swapped else alike(value, other)
        builder = a.code.builder
        if a.dtype.kind == "f":
            # 'contract' lets a product and a sum become one instruction, and allows nothing else.
            result = getattr(builder, on_floats)(a.register, b.register, flags=["contract"])
        else:
            result = getattr(builder, on_ints)(a.register, b.register)
        return Value(a.code, result, a.dtype)

    return operator


def _comparison(sign: str) -> Operator:
    def operator(value: "Value", other: Operand) -> "Value":
        a, b = alike(value, other)
        builder = a.code.builder
        if a.dtype.kind == "f":
            compare = builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered
        else:
            compare = builder.icmp_signed if a.dtype.kind == "i" else builder.icmp_unsigned
        return Value(a.code, compare(sign, a.register, b.register), bool)

    return operator


class Value:
    """One number if `lanes` is None, else a vector. Numbers broadcast to vectors."""

    def __init__(self, code: Emitter, register: Any, dtype: DTypeLike) -> None:
        self.code, self.register = code, register
        self.dtype: np.dtype[Any] = np.dtype(dtype)
        self.lanes: int | None = getattr(register.type, "count", None)

    def astype(self, dtype: DTypeLike) -> "Value":
        old, new = self.dtype, np.dtype(dtype)
        if old == new:
            return self
        if old.kind == "f" and new.kind == "f":
            name = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        elif old.kind == "f":
            name = "fptosi"
        elif old.kind == "b" and new.kind == "f":
            return where(self, self.code.constant(1, new), 0)
        elif new.kind == "f":
            name = "sitofp" if old.kind == "i" else "uitofp"
        elif new.itemsize < old.itemsize:
            name = "trunc"
        else:
            name = "sext" if old.kind == "i" else "zext"
        convert = getattr(self.code.builder, name)
        return Value(self.code, convert(self.register, ir_type(new, self.lanes)), new)

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits as another type of the same size."""
        cast = self.code.builder.bitcast(self.register, ir_type(dtype, self.lanes))
        return Value(self.code, cast, dtype)

    def spread(self, lanes: int | None) -> "Value":
        if lanes == self.lanes:
            return self
        assert self.lanes is None
        assert lanes is not None
        empty = ir.Constant(ir_type(self.dtype, 1), None)
        single = self.code.builder.insert_element(empty, self.register, _I32(0))
        return Value(self.code, single, self.dtype).shuffled([0] * lanes)

    def shuffled(self, order: Sequence[int], other: "Value | None" = None) -> "Value":
        """The lanes at these positions. Those of `other` follow this vector's own."""
        second = (self if other is None else other).register
        picked = self.code.builder.shuffle_vector(self.register, second, positions(tuple(order)))
        return Value(self.code, picked, self.dtype)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv", ""), _arithmetic("fdiv", "", swapped=True)
    __floordiv__ = _arithmetic("", "udiv")  # for integers that are not negative
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    __lshift__ = _arithmetic("", "shl")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    def __rshift__(self, other: Operand) -> "Value":
        return _arithmetic("", "ashr" if self.dtype.kind == "i" else "lshr")(self, other)

    def __bool__(self) -> bool:
        raise TypeError("A traced value is unknown until its kernel runs. Use where or Code.when.")


@functools.cache
def positions(lanes: tuple[int, ...]) -> Any:
    """A constant vector. llvmlite is slow to build one, and remembers how it is spelt."""
    return ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes) if any(lanes) else None)


def alike(*operands: Operand) -> list[Value]:
    """The operands in one type and one width. A Python number takes the type of the others."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    code, dtype = values[0].code, np.result_type(*(value.dtype for value in values))
    lanes = next((value.lanes for value in values if value.lanes), None)
    return [
        operand.astype(dtype).spread(lanes)
        if isinstance(operand, Value)
        else code.constant(operand, dtype).spread(lanes)
        for operand in operands
    ]


def where(condition: Value, chosen: Operand, otherwise: Operand) -> Value:
    a, b = alike(chosen, otherwise)
    lanes = a.lanes or condition.lanes
    registers = condition.register, a.spread(lanes).register, b.spread(lanes).register
    return Value(a.code, a.code.builder.select(*registers), a.dtype)


def maximum(value: Value, bound: Operand) -> Value:
    """A NaN in `value` stays."""
    return where(value < bound, bound, value)


def minimum(value: Value, bound: Operand) -> Value:
    """A NaN in `value` stays."""
    return where(value > bound, bound, value)


def any_lane(mask: Value) -> Value:
    builder, bits = mask.code.builder, ir.IntType(mask.register.type.count)
    return Value(
        mask.code, builder.icmp_unsigned("!=", builder.bitcast(mask.register, bits), bits(0)), bool
    )


def intrinsic(name: str, *operands: Operand) -> Value:
    """One of LLVM's own functions whose operands and result all have one type."""
    first, *others = alike(*operands)
    registers = [value.register for value in (first, *others)]
    result = first.code.invoke(f"llvm.{name}.{suffix_of(first)}", first.register.type, registers)
    return Value(first.code, result, first.dtype)


def suffix_of(value: Value) -> str:
    """A type as it is spelt in the names of LLVM's functions."""
    kind = "f" if value.dtype.kind == "f" else "i"
    return f"{'' if value.lanes is None else f'v{value.lanes}'}{kind}{8 * value.dtype.itemsize}"


def joined(vectors: Sequence[Value]) -> Value:
    """One long vector from a power of two of them."""
    if len(vectors) == 1:
        return vectors[0]
    first, second = joined(vectors[: len(vectors) // 2]), joined(vectors[len(vectors) // 2 :])
    return first.shuffled(range(2 * first.register.type.count), second)


def pieces(vector: Value, lanes: int) -> list[Value]:
    """The reverse of `joined`."""
    if vector.lanes == lanes:
        return [vector]
    starts = range(0, vector.register.type.count, lanes)
    return [vector.shuffled(range(start, start + lanes)) for start in starts]


def lane_sums(vectors: Sequence[Value]) -> Value:
    """A vector of each vector's sum. Adding them up together takes a fraction of the shuffles."""
    count, run = len(vectors), vectors[0].register.type.count  # `run` lanes belong to one sum
    while run > 1:
        width = vectors[0].register.type.count * min(2, len(vectors))
        run //= 2
        low = [lane for lane in range(width) if lane // run % 2 == 0]
        high = [lane + run for lane in low]
        pairs = zip(vectors[::2], vectors[1::2] or vectors, strict=True)
        vectors = [a.shuffled(low, b) + a.shuffled(high, b) for a, b in pairs]
    assert len(vectors) * vectors[0].register.type.count == count
    return joined(vectors)


def total(vector: Value) -> Value:
    """The sum of the lanes, as one number."""
    first = vector.code.builder.extract_element(lane_sums([vector]).register, _I32(0))
    return Value(vector.code, first, vector.dtype)
