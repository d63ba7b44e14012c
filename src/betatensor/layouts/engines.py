"""The ways of running a fit, the choice among them, and the fallback to array operations.

Only sizes and settings choose, so that a fit always repeats.
"""

import functools
import importlib
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ClassVar, ParamSpec, TypeVar

from .. import gpu, kernels
from ..backends import Array, Backend
from ..backends.base import Cycle, Cycled, Function, Turn
from ..context import holding
from ..messages import warn
from ..model import costs
from ..model.cut import Cut
from ..model.sampling import Lookups, Sampling
from .cells import Cells
from .dense import DenseWalk
from .listed import GatherWalk, ListedWalk
from .tiles import TileWalk

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# About what it takes to load the kernels from disk and record a step.
_REPAYING_NANOSECONDS = 6e7
_CALLING_NANOSECONDS = 5e5  # what Python takes in each iteration, and a replay saves
# Graphs and Triton's kernels have passed their tests on stand-ins, but never on a GPU.
FUSES_ON_CUDA_BY_DEFAULT = False

_failure: ContextVar[str | None] = ContextVar("failure to compile", default=None)


@dataclass(frozen=True)
class Engine:
    """Array operations, which every backend has. The engines in `fused` are generated from them."""

    backend: Backend  # the one that its layouts work on

    walk_costs: ClassVar[costs.Walk] = costs.ARRAYS
    is_fused: ClassVar[bool] = False
    releases_python: ClassVar[bool] = False  # whether other threads can run beside a step

    def compile(self, function: Function) -> Function:
        """A fast form of a pure function of a layout, arrays, tuples and hashable settings."""
        return self.backend.jit(function)

    def cycle(self, function: Callable[..., Turn]) -> Cycle:
        """A fast way to make several turns of `function(*settings, state)`, if there is one.

        It takes the settings, the state and the most turns. The function decides by `decisions`,
        and the cycle ends before a turn that would take an `unlikely` branch.
        """
        return lambda settings, state, most: Cycled(state, [])

    def dense_walk(self, cells: Cells, cut: Cut, tiles: TileWalk) -> tuple[Cells, DenseWalk]:
        """The cells as its walk takes them, and that walk."""
        return cells, tiles

    def listed_walk(
        self, sampling: Sampling, lookups: Lookups, x: Array, weights: Array | None
    ) -> ListedWalk:
        return GatherWalk(lookups)


def engine_for(backend: Backend, fuse: bool | None, iterations: int, nanoseconds: float) -> Engine:
    """For so many iterations, each of which would take this long in array operations."""
    check_fuse(backend, fuse)
    if fuse is None and backend.is_torch_on_cuda:  # without Triton, graphs still pay
        fuse = FUSES_ON_CUDA_BY_DEFAULT and iterations > 1 and not _failure.get()
    elif fuse is None:
        at_stake = (costs.SAVED_BY_KERNELS * nanoseconds + _CALLING_NANOSECONDS) * iterations
        fuse = at_stake >= _REPAYING_NANOSECONDS and not _obstacle(backend)
    if not fuse:
        return Engine(backend)
    # Each is imported when first needed, since a first fit waits for that.
    if not backend.is_torch_on_cuda:
        return kernels.imported(f"{__package__}.fused.cpu").engine_for(backend)
    name = "graphs" if gpu.obstacle_to_triton(backend.device) else "triton"
    return importlib.import_module(f"{__package__}.fused.{name}").engine_for(backend)


def device_costs(backend: Backend, fuse: bool | None) -> costs.Device | None:
    """None on a CPU. JAX compiles a step into few launches, as the kernels do."""
    if not backend.is_accelerator:
        return None
    is_wanted = FUSES_ON_CUDA_BY_DEFAULT if fuse is None else fuse
    is_fused = backend.compiles or (is_wanted and not _obstacle(backend))
    return costs.FUSED_DEVICE if is_fused else costs.EAGER_DEVICE


def check_fuse(backend: Backend, fuse: bool | None) -> None:
    if fuse and (reason := _obstacle(backend)):
        raise ValueError(f"fuse=True is not possible: {reason}. Or leave fuse out.")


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
