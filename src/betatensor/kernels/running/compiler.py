"""From a generator and its settings to a kernel: one in memory, one from disk, or a new one."""

import ctypes
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .. import CompileError, with_llvm_lock
from ..language.argument_table import reading_arguments
from ..language.code import Body, flattened
from ..language.machine import Machine
from . import cache, object_code
from .cache_key import key_for

Generator = Callable[..., Any]  # a Body with some leading settings


class Kernel:
    """Machine code, which lives as long as this object. It runs without the interpreter lock."""

    def __init__(self, address: int, count: int) -> None:
        self.address, self._count = address, count
        self._function = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_int64] * count)(address)

    def __call__(self, integers: Sequence[int]) -> float:
        """Run on arguments that have been `flattened`."""
        if len(integers) != self._count:
            raise TypeError(f"This kernel takes {self._count} integers, not {len(integers)}.")
        return self._function(*integers)


@dataclass(frozen=True)
class _Order:
    machine: Machine
    generator: Generator
    settings: tuple[Hashable, ...]
    from_table: bool
    example: Any = field(compare=False)

    def function(self) -> tuple[Body, Any]:
        """Its body, and an example of the arguments that it is called with."""
        body = functools.partial(self.generator, *self.settings)
        if self.from_table:
            return functools.partial(reading_arguments, body, self.example), (0,)
        return body, self.example


# Freeing an engine calls llvmlite, so that is left to the next `_kernel_for` after its kernel ends.
_engines: dict[weakref.ref[Kernel], Any] = {}
# Threads that ask for a new kernel at the same time all get the first one's.
_alive = weakref.WeakValueDictionary[_Order, Kernel]()


def compiled(generator: Generator, settings: tuple[Hashable, ...], example: Any) -> Kernel:
    """The kernel whose body is `generator(*settings, code, arguments)`, compiled at most once.

    The settings must decide the code, and how the arguments are nested; `example` shows that.
    Other processes may use the code, so it must contain no address.
    """
    return _compiled(_Order(host(), generator, settings, False, example))


def compiled_for_table(
    generator: Generator, settings: tuple[Hashable, ...], example: Any
) -> Kernel:
    """The same, but it takes the address of its arguments, flattened into 64-bit integers."""
    return _compiled(_Order(host(), generator, settings, True, example))


@functools.lru_cache(maxsize=256)
def _compiled(order: _Order) -> Kernel:
    try:
        return with_llvm_lock(_kernel_for, order)
    except Exception as error:
        raise CompileError(f"{type(error).__name__}: {error}") from error


def _kernel_for(order: _Order) -> Kernel:
    if kernel := _alive.get(order):
        return kernel
    for ended in [reference for reference in _engines if reference() is None]:
        _engines.pop(ended).close()
    engine, address = object_code.loaded(order.machine, _code_for(order))
    kernel = Kernel(address, len(flattened(order.function()[1])))
    _engines[weakref.ref(kernel)], _alive[order] = engine, kernel
    return kernel


def _code_for(order: _Order) -> bytes:
    key = key_for(order)
    code = None if key is None else cache.read(key)
    if code is None:
        code = object_code.emitted(order.machine, *order.function())
        if key is not None:
            cache.write(key, code)
    return code


def host() -> Machine:
    return _detected()


@functools.cache
def _detected() -> Machine:
    return with_llvm_lock(object_code.this_machine)
