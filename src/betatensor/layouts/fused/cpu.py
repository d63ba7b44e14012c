"""Machine code on a CPU: passes as kernels, and the rest of a step replayed."""

from collections.abc import Callable
from typing import cast

from ...backends import Array, Backend
from ...backends.base import Cycle, Function, Turn
from ...kernels.backend import KernelBackend
from ...kernels.replay.cycles import ReplayedCycle
from ...kernels.replay.player import Replayed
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
