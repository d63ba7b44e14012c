"""A backend whose arrays are Triton's tiles. Running a formula on it writes its source."""

import functools
import hashlib
import linecache
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
import triton
import triton.language as tl

from ..backends import Array
from ..backends.tracing import FormulaBackend, formula_namespace
from . import GpuError

_FLOATS = {"torch.float32": np.float32, "torch.float64": np.float64}


def _operator(sign: str, swapped: bool = False) -> Callable[["Tile", Any], "Tile"]:
    def apply(self: "Tile", other: Any) -> "Tile":
        operands = self.name, self.operand(other)
        return self.then(f" {sign} ".join(operands[::-1] if swapped else operands))

    return apply


class Tile:
    """Each operation on it appends one line of source."""

    def __init__(self, lines: list[str], name: str, dtype: Any) -> None:
        self._lines, self.name, self.dtype = lines, name, dtype

    def then(self, expression: str, dtype: Any = None) -> "Tile":
        name = f"value_{len(self._lines)}"
        self._lines.append(f"{name} = {expression}")
        return Tile(self._lines, name, dtype or self.dtype)

    def operand(self, value: Any) -> str:
        """Constants are typed, since Triton would round a bare one to float32."""
        if isinstance(value, Tile):
            return value.name
        return f"tl.full((), {float(value)!r}, tl.{self.dtype.__name__})"

    def call(self, function: str) -> "Tile":
        return self.then(f"tl.{function}({self.name})")

    def astype(self, dtype: Any) -> "Tile":
        return self.then(f"{self.name}.to(tl.{dtype.__name__})", dtype)

    def __bool__(self) -> bool:
        raise TypeError("A formula may not branch on values.")

    __add__, __radd__ = _operator("+"), _operator("+", swapped=True)
    __sub__, __rsub__ = _operator("-"), _operator("-", swapped=True)
    __mul__, __rmul__ = _operator("*"), _operator("*", swapped=True)
    __truediv__, __rtruediv__ = _operator("/"), _operator("/", swapped=True)
    __gt__, __lt__, __and__ = _operator(">"), _operator("<"), _operator("&")
    __eq__ = _operator("==")  # type: ignore[assignment]


def _where(keep: Tile, chosen: Tile, otherwise: Any) -> Tile:
    return chosen.then(f"tl.where({keep.name}, {chosen.name}, {chosen.operand(otherwise)})")


def _extreme(function: str, a: Tile, b: Any) -> Tile:
    """By default a GPU drops NaN here, which would hide a fit that has diverged."""
    return a.then(f"tl.{function}({a.name}, {a.operand(b)}, tl.PropagateNan.ALL)")


def _expm1(x: Array) -> Tile:
    """Triton's interpreter cannot call the device's own, so this is a series near 0."""
    terms = 7 if x.dtype is np.float32 else 14
    series = 1 / math.factorial(terms)
    for power in range(terms - 1, 0, -1):
        series = x * series + 1 / math.factorial(power)
    return _where(x.call("abs") < 0.35, x * series, (x * math.log2(math.e)).call("exp2") - 1.0)


class SourceBackend(FormulaBackend):
    name = "triton source"
    xp: ClassVar[Any] = formula_namespace(
        full_like=lambda x, number: x.call("zeros_like") + number,
        maximum=functools.partial(_extreme, "maximum"),
        minimum=functools.partial(_extreme, "minimum"),
        where=_where,
        sqrt=lambda x: x.call("sqrt"),
        log2=lambda x: x.call("log2"),
        expm1=_expm1,
    )

    def raise_to(self, base: Array, exponent: float) -> Array:
        if abs(exponent) in (0.5, 1):
            return super().raise_to(base, exponent)
        return base * base if exponent == 2 else (base.call("log2") * exponent).call("exp2")

    def root_and_its_reciprocal(self, array: Array) -> tuple[Array, Array]:
        reciprocal = array.call("rsqrt") if array.dtype is np.float32 else 1.0 / array.call("sqrt")
        return array * reciprocal, reciprocal

    def spread(self, array: Array, like: Array) -> Array:
        return array.then(f"tl.broadcast_to({array.name}, {like.name}.shape)")


def generated(formula: Callable[..., Any], arguments: Sequence[Array | None]) -> Any:
    """A hashable formula as a Triton function, for tiles of these tensors.

    Where an argument or a result is None, the function has a 0.
    """
    return _generated(formula, tuple(None if a is None else str(a.dtype) for a in arguments))


@functools.lru_cache(maxsize=256)
def _generated(formula: Callable[..., Any], dtypes: tuple[str | None, ...]) -> Any:
    lines, names = list[str](), [f"argument_{place}" for place in range(len(dtypes))]
    tiles = (
        None if dtype is None else Tile(lines, name, _FLOATS.get(dtype))
        for name, dtype in zip(names, dtypes, strict=True)
    )
    results = formula(*tiles)
    results = [results] if isinstance(results, Tile) else results
    lines.append("return " + ", ".join("0" if tile is None else tile.name for tile in results))
    source = f"def formula({', '.join(names)}):\n" + "".join(f"    {line}\n" for line in lines)

    # Triton reads a function's source, and finds it in `linecache` without any file.
    path = f"<formula {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    scope = {"tl": tl, "__name__": __name__}
    exec(compile(source, path, "exec"), scope)
    return triton.jit(scope["formula"])


def launch(kernel: Any, grid: tuple[int, ...], *arguments: Any, **settings: Any) -> None:
    """Triton compiles a kernel at its first launch."""
    try:
        kernel[grid](*arguments, enable_fp_fusion=True, **settings)
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error).strip().splitlines()[-1:]}"
        raise GpuError(f"Triton could not run a kernel ({reason})") from error
