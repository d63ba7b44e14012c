"""Instructions of AVX2 and AVX-512 for which LLVM has no portable name."""

from typing import Any

from llvmlite import ir
from numpy.typing import NDArray

from .values import Value, ir_type, joined, pieces


def fills(x: Value, vector_bytes: int) -> bool:
    """Whether the machine's vectors have that size, and `x` is a whole number of them."""
    is_whole = (x.lanes or 1) * x.dtype.itemsize % vector_bytes == 0
    return is_whole and x.code.machine.vector_bytes == vector_bytes


def rough_reciprocal_root(x: Value) -> Value:
    """Of normal float32 numbers: to 14 bits with AVX-512, and to 11 with AVX2."""

    def estimate(part: Any) -> Any:
        if fills(x, 64):
            operands = [part, part, ir.IntType(16)(-1)]  # with a mask of every lane
            return x.code.invoke("llvm.x86.avx512.rsqrt14.ps.512", part.type, operands)
        return x.code.invoke("llvm.x86.avx.rsqrt.ps.256", part.type, [part])

    parts = pieces(x, x.code.machine.lanes(x.dtype))
    return joined([Value(x.code, estimate(part.register), x.dtype) for part in parts])


def looked_up(table: NDArray[Any], keys: Value) -> Value:
    """Entries of a table of sixteen floats, by the last four bits of keys of the same size."""
    lanes = 64 // table.itemsize
    vector = ir_type(table.dtype, lanes)
    first, *second = (ir.Constant(vector, row) for row in table.reshape(-1, lanes).tolist())
    name = "llvm.x86.avx512." + ("vpermi2var.pd.512" if second else "permvar.sf.512")
    results = (
        keys.code.invoke(name, vector, [first, part.register, *second])
        for part in pieces(keys, lanes)
    )
    return joined([Value(keys.code, result, table.dtype) for result in results])
