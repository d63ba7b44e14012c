"""The body of a generated function: its loops, branches, variables, calls and memory accesses.

Addresses are plain integers, and strides are in bytes. A function takes a tuple of integers, which
may be nested and named, and returns a float64.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from .machine import Machine
from .values import Emitter, Operand, Value, intrinsic, ir_type, positions, suffix_of

Int = Any  # a Python int where a kernel is called, and a Value inside it
Body = Callable[["Code", Any], Value | None]

_I32 = ir.IntType(32)
_ORDER = "seq_cst"


class Rows(NamedTuple):
    """Rows of contiguous numbers."""

    address: Int = 0
    stride: Int = 0

    def at(self, row: Int, column: Int, dtype: np.dtype[Any]) -> Int:
        return self.address + column * dtype.itemsize + row * self.stride

    def below(self, row: Int) -> "Rows":
        return Rows(self.address + row * self.stride, self.stride)


def flattened(arguments: tuple[Any, ...]) -> list[Int]:
    leaves = []
    for part in arguments:
        if isinstance(part, tuple):
            leaves += flattened(part)
        else:
            leaves.append(part)
    return leaves


def shaped_like(example: Any, leaves: Iterator[Int]) -> Any:
    if not isinstance(example, tuple):
        return next(leaves)
    parts = [shaped_like(part, leaves) for part in example]
    return type(example)(*parts) if hasattr(example, "_fields") else tuple(parts)


def _signature(count: int) -> Any:
    return ir.FunctionType(ir.DoubleType(), [ir.IntType(64)] * count)


class _Callee(NamedTuple):
    """What llvmlite's `call` asks of a function. An untyped pointer cannot tell its signature."""

    function_type: Any
    get_reference: Callable[[], str]


def define(module: Any, machine: Machine, name: str, body: Body, example: Any) -> Any:
    """Add a function whose arguments are nested as `example` is."""
    function = ir.Function(module, _signature(len(flattened(example))), name)
    function.attributes.add("nounwind")
    function.attributes.alignstack = machine.vector_bytes  # or spilt vectors may span two lines
    code = Code(machine, ir.IRBuilder(function.append_basic_block()))
    arguments = (Value(code, argument, np.int64) for argument in function.args)
    result = body(code, shaped_like(example, arguments))
    code.builder.ret(ir.DoubleType()(0) if result is None else result.register)
    return function


class Variable:
    """A value that loops and branches can change. LLVM turns it back into registers."""

    def __init__(self, initial: Value) -> None:
        self._code, self._dtype, self._lanes = initial.code, initial.dtype, initial.lanes
        builder = self._code.builder
        block = builder.block
        builder.position_at_start(builder.function.entry_basic_block)
        self._slot = builder.alloca(ir_type(self._dtype, self._lanes))
        builder.position_at_end(block)
        self.value = initial

    @property
    def value(self) -> Value:
        register = self._code.builder.load(self._slot, typ=ir_type(self._dtype, self._lanes))
        return Value(self._code, register, self._dtype)

    @value.setter
    def value(self, new: Value) -> None:
        self._code.builder.store(new.spread(self._lanes).register, self._slot)


class Code(Emitter):
    def _integer(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number)

    def range(self, start: Operand, stop: Operand, step: Operand = 1) -> Iterator[Value]:
        """A machine loop. The body of the `for` runs once, to emit its code."""
        builder, index = self.builder, Variable(self._integer(start))
        body, after = builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch((index.value < stop).register, body, after)
        builder.position_at_end(body)
        yield index.value
        index.value += step
        builder.cbranch((index.value < stop).register, body, after)
        builder.position_at_end(after)

    def until(self, is_over: Callable[[], Value]) -> Iterator[None]:
        """A machine loop that asks before each turn."""
        builder = self.builder
        asking, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(asking)
        builder.position_at_end(asking)
        builder.cbranch(is_over().register, after, body)
        builder.position_at_end(body)
        yield
        builder.branch(asking)
        builder.position_at_end(after)

    def opaque(self, number: Value) -> Value:
        """The same integer. LLVM would give each address that it moves a counter of its own."""
        signature = ir.FunctionType(number.register.type, [number.register.type])
        same = self.builder.asm(signature, "", "=r,0", [number.register], side_effect=False)
        return Value(self, same, number.dtype)

    def call(self, name: str, body: Body, arguments: Any) -> None:
        """Call a function of this module, and define it at its first call."""
        module = self.builder.module
        function = module.globals.get(name) or define(module, self.machine, name, body, arguments)
        self.builder.call(function, [self._integer(a).register for a in flattened(arguments)])

    def call_at(self, address: Value, arguments: Any) -> Value:
        """Call a kernel that was compiled by itself."""
        registers = [self._integer(a).register for a in flattened(arguments)]
        signature = _signature(len(registers))
        function = _Callee(signature, self._pointer(address, signature).get_reference)
        return Value(self, self.builder.call(function, registers), np.float64)

    def _pointer(self, address: Value, pointee: Any) -> Any:
        return self.builder.inttoptr(address.register, pointee.as_pointer())

    def first_lanes(self, count: Value, lanes: int) -> Value:
        """A mask of the first `count` lanes. `count` must be below 2³¹."""
        return Value(self, positions(tuple(range(lanes))), np.int32) < count.astype(np.int32)

    def load(
        self, address: Value, dtype: DTypeLike, lanes: int | None = None, count: Value | None = None
    ) -> Value:
        """With `count`, memory past that many numbers is not touched, and reads as 0."""
        dtype = np.dtype(dtype)
        if dtype.kind == "b":
            return self.load(address, np.uint8, lanes, count) != 0
        if not dtype.isnative:
            bits = self.load(address, f"u{dtype.itemsize}", lanes, count)
            return intrinsic("bswap", bits).view(dtype.newbyteorder("="))
        zeros = self.zeros(dtype, lanes)
        pointer = self._pointer(address, zeros.register.type)
        if count is None or lanes is None:
            return Value(self, self.builder.load(pointer, align=1, typ=zeros.register.type), dtype)
        loaded = Variable(zeros)
        with self.either(count >= lanes) as (whole, ragged):
            with whole:
                loaded.value = self.load(address, dtype, lanes)
            with ragged:
                mask, name = self.first_lanes(count, lanes), _masked("load", zeros)
                registers = [pointer, _I32(1), mask.register, zeros.register]
                loaded.value = Value(self, self.invoke(name, zeros.register.type, registers), dtype)
        return loaded.value

    def load_constant(self, address: Value, dtype: DTypeLike, lanes: int | None) -> Value:
        """Floats that this kernel never changes, so LLVM need not read them again after a store."""
        loaded = self.load(address, dtype, lanes)
        loaded.register.set_metadata("invariant.load", self.builder.module.add_metadata([]))
        return loaded

    def store(self, address: Value, value: Value, count: Value | None = None) -> None:
        """With `count`, only that many numbers are stored."""
        pointer = self._pointer(address, value.register.type)
        if count is None or value.lanes is None:
            self.builder.store(value.register, pointer, align=1)
            return
        with self.either(count >= value.lanes) as (whole, ragged):
            with whole:
                self.store(address, value)
            with ragged:
                mask = self.first_lanes(count, value.lanes)
                registers = [value.register, pointer, _I32(1), mask.register]
                self.invoke(_masked("store", value), ir.VoidType(), registers)

    # These four act on a 64-bit word that other threads share, in one order for them all.

    def peek(self, address: Value) -> Value:
        word = self.builder.load_atomic(self._word(address), _ORDER, 8, typ=ir.IntType(64))
        return Value(self, word, np.int64)

    def swap(self, address: Value, value: Value) -> None:
        self.builder.atomic_rmw("xchg", self._word(address), value.register, _ORDER)

    def increase(self, address: Value, amount: Value) -> None:
        self.builder.atomic_rmw("add", self._word(address), amount.register, _ORDER)

    def replace(self, address: Value, old: Value, new: Value) -> Value:
        """Whether the word was still `old`, and so is now `new`."""
        outcome = self.builder.cmpxchg(self._word(address), old.register, new.register, _ORDER)
        return Value(self, self.builder.extract_value(outcome, 1), bool)

    def _word(self, address: Value) -> Any:
        return self._pointer(address, ir.IntType(64))

    def prefetch(self, address: Value) -> None:
        """A hint to bring data into the second-level cache. It cannot fault, at any address."""
        registers = [self._pointer(address, ir.IntType(8)), _I32(0), _I32(2), _I32(1)]
        self.invoke("llvm.prefetch.p0i8", ir.VoidType(), registers)


def _masked(action: str, vector: Value) -> str:
    """The old spelling, which newer versions of LLVM translate as they parse."""
    return f"llvm.masked.{action}.{suffix_of(vector)}.p0{suffix_of(vector)}"
