"""Whether a fit uses kernels. Only sizes and settings decide, so that a fit always repeats."""

import functools
import importlib
import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import ModuleType
from typing import NamedTuple, ParamSpec, TypeVar

from .. import gpu, kernels
from ..backends import Backend
from ..context import holding
from ..messages import warn
from ..model import costs

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# About what it takes to load the kernels from disk and record a step.
_REPAYING_NANOSECONDS = 6e7
_CALLING_NANOSECONDS = 5e5  # what Python takes in each iteration, and a replay saves
_FEWEST_ON_A_GPU = 16  # iterations; the checks and the capture of a graph take about half as long

_failure: ContextVar[str | None] = ContextVar("failure to compile", default=None)


class Fusing(NamedTuple):
    """The option `fuse`, and how many iterations there will be to repay the compilation."""

    option: bool | None
    iterations: int = 0

    @classmethod
    def wherever_possible(cls) -> "Fusing":
        """For another process, which may lack what this one has."""
        return cls(None, sys.maxsize)

    def check(self, backend: Backend) -> None:
        if self.option and (reason := _obstacle(backend)):
            raise ValueError(f"fuse=True is not possible: {reason}. Or leave fuse out.")

    def decided(self, backend: Backend, nanoseconds: float) -> bool:
        """Whether to fuse iterations that take this long in array operations."""
        if self.option is not None:
            self.check(backend)
            return bool(self.option)
        if backend.is_torch_on_cuda:  # without Triton, graphs still pay
            return self.iterations >= _FEWEST_ON_A_GPU and not _failure.get()
        at_stake = (costs.SAVED_BY_KERNELS * nanoseconds + _CALLING_NANOSECONDS) * self.iterations
        return at_stake >= _REPAYING_NANOSECONDS and not _obstacle(backend)


def falling_back(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Kernels compile at their first use. If one fails, the call starts again without them."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **keywords)
        except kernels.CompileError as error:
            reason, package = f"llvmlite could not compile a kernel ({error})", "llvmlite"
        except gpu.GpuError as error:
            reason, package = str(error), "torch or Triton"
        with holding(_failure, reason):
            result = function(*arguments, **keywords)
        warn(
            f"{reason}, so slower array operations ran instead. Install another version of "
            f"{package}, or pass fuse=False."
        )
        return result

    return call


def _obstacle(backend: Backend) -> str | None:
    if backend.compiles:
        return f"{backend.name} compiles its own passes. Use backend='numpy' or 'torch'"
    if backend.is_torch_on_cuda:
        return _failure.get() or gpu.obstacle_to_triton(backend.device)
    if not backend.shares_host_memory:
        return f"kernels run on a CPU or on CUDA, not on {backend.device}. Use device='cpu'"
    return _failure.get() or kernels.obstacle()


def fused_module(name: str) -> ModuleType:
    """Each is imported when first needed, since a first fit waits for that."""
    return kernels.imported(f"{__package__}.fused.{name}")


def triton_walks() -> ModuleType:
    return importlib.import_module(f"{__package__}.fused.gpu")
