"""Machine code on a CPU: passes as kernels, and the rest of a step replayed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ...backends import Array, Backend
from ...backends.base import Cycle, Function, Turn
from ...backends.numpy import NumpyBackend
from ...kernels.replay.cycles import ReplayedCycle
from ...kernels.replay.player import Replayed
from ...kernels.running.memory import aligned_zeros
from ...model import costs
from ...model.cut import Cut
from ...model.sampling import Lookups, Sampling
from ..cells import Cells
from ..dense import DenseWalk
from ..engines import Engine
from ..listed import ListedWalk
from ..tiles import TileWalk
from .dense import FusedTileWalk, for_kernels
from .listed import FusedListedWalk


@dataclass(frozen=True)
class KernelBackend(NumpyBackend):
    home: Backend | None = None  # the library that results go back to, which shares their memory

    records = True

    def handed_back(self, array: Array) -> Array:
        return array if self.home is None else self.home.adopt(np.asarray(array))

    def allocate(self, shape: Sequence[int], dtype: Any, zeroed: bool) -> Array:
        return aligned_zeros(tuple(shape), dtype) if zeroed else np.empty(shape, dtype)

    def launch(self, kind: Any, job: Any) -> Array:
        return kind.run(job)


class KernelEngine(Engine):
    walk_costs = costs.KERNELS
    is_fused = releases_python = True

    def compile(self, function: Function) -> Function:
        return cast(Function, Replayed(function))

    def cycle(self, function: Callable[..., Turn]) -> Cycle:
        return ReplayedCycle(function)

    def dense_walk(self, cells: Cells, cut: Cut, tiles: TileWalk) -> tuple[Cells, DenseWalk]:
        cells = for_kernels(cells, cut)
        return cells, FusedTileWalk.of(cells)

    def listed_walk(
        self, sampling: Sampling, lookups: Lookups, x: Array, weights: Array | None
    ) -> ListedWalk:
        return FusedListedWalk.reordering(sampling, lookups, x, weights)


def engine_for(backend: Backend) -> Engine:
    """Kernels read NumPy's arrays. Those of torch on the CPU are viewed as such, never copied."""
    home = None if backend.name == "numpy" else backend
    return KernelEngine(KernelBackend(backend.precision, home=home))
