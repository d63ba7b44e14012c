"""Instructions of AVX2 and AVX-512 for which LLVM has no portable name."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

from .values import Value, ir_type, joined, pieces

USUAL_ROUNDING = 4  # as AVX-512 encodes it


def fills(x: Value, vector_bytes: int) -> bool:
    """Whether the machine's vectors have that size, and `x` is a whole number of them."""
    is_whole = (x.lanes or 1) * x.dtype.itemsize % vector_bytes == 0
    return is_whole and x.code.machine.vector_bytes == vector_bytes


def avx2(name: str, x: Value) -> Value:
    return _piece_by_piece(f"llvm.x86.avx.{name}.{_kind(x)}.256", x, lambda part: [part])


def avx512(name: str, x: Value, before: Sequence[int] = (), after: Sequence[int] = ()) -> Value:
    """`before` and `after` are its immediate operands, on either side of the mask."""
    every_lane, number = ir.IntType(64 // x.dtype.itemsize)(-1), ir.IntType(32)

    def operands(part: Any) -> list[Any]:
        return [part, *map(number, before), part, every_lane, *map(number, after)]

    return _piece_by_piece(f"llvm.x86.avx512.{name}.{_kind(x)}.512", x, operands)


def exponent(x: Value) -> Value:
    """log2, rounded down."""
    return avx512("mask.getexp", x, after=[USUAL_ROUNDING])


def looked_up(table: NDArray[Any], keys: Value) -> Value:
    """Entries of a table of sixteen floats, by the last four bits of keys of the same size."""
    lanes = 64 // table.itemsize
    vector = ir_type(table.dtype, lanes)
    first, *second = (ir.Constant(vector, own) for own in table.reshape(-1, lanes).tolist())
    name = "llvm.x86.avx512." + ("vpermi2var.pd.512" if second else "permvar.sf.512")
    results = (
        keys.code.invoke(name, vector, [first, own.register, *second])
        for own in pieces(keys, lanes)
    )
    return joined([Value(keys.code, result, table.dtype) for result in results])


def _kind(x: Value) -> str:
    return "ps" if x.dtype.itemsize == 4 else "pd"


def _piece_by_piece(name: str, x: Value, operands: Callable[[Any], list[Any]]) -> Value:
    parts = (piece.register for piece in pieces(x, x.code.machine.lanes(x.dtype)))
    results = (x.code.invoke(name, part.type, operands(part)) for part in parts)
    return joined([Value(x.code, result, x.dtype) for result in results])
