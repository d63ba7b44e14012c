"""From a source to a dense or a sparse layout on the backend."""

import dataclasses
import itertools
import math

import numpy as np

from .. import gpu
from ..backends import Array, Backend
from ..backends.numpy import NumpyBackend
from ..checks import fits_in_memory
from ..divergence import Divergence
from ..inputs.boxes import storage_order
from ..inputs.listing import Listing
from ..inputs.source import Source
from ..model import Model, costs
from ..model.cut import Cut, plan_cut
from ..model.sampling import plan_sampling
from .base import Layout
from .cells import Cells, Field
from .dense import DenseData
from .divided import DividedWalk
from .engines import Fusing, fused_module, triton_walks
from .formulas import Role
from .listed import GatherWalk, ListedCells, ListedWalk
from .sparse import SparseData, Zeros
from .tiles import TileWalk, tile_shape

_MOST_STREAMED_CELLS = 10**10
_SMALL_WEIGHTS = 2**20
_MOST_MASK_BYTES = 2**28
_FEW_CELLS = 2**17


@dataclasses.dataclass(frozen=True)
class Target:
    """What a layout is built for. Its values are the data's, divided by `unit`."""

    divergence: Divergence
    model: Model
    layout: str
    unit: float
    floor: float | None
    fusing: Fusing
    curved: bool = False  # whether to plan for Newton's passes
    cut: Cut | None = None  # shards share one, so that they share their passes too

    @property
    def fused(self) -> bool:
        """Once `decided`, whether the passes are kernels for a CPU."""
        return bool(self.fusing.option) and not self.divergence.backend.is_torch_on_cuda

    @property
    def on_triton(self) -> bool:
        """Once `decided`, whether the passes are kernels for a GPU, where it has them."""
        backend = self.divergence.backend
        is_graph = bool(self.fusing.option) and backend.is_torch_on_cuda
        return is_graph and not gpu.obstacle_to_triton(backend.device)

    @property
    def costs(self) -> costs.Walk:
        walk = costs.KERNELS if self.fused else costs.TRITON if self.on_triton else costs.ARRAYS
        return walk._replace(curved=self.curved)

    def decided(self, nanoseconds: float) -> "Target":
        """With the executor chosen, for iterations that take this long in array operations."""
        if self.divergence.p_is_data:
            nanoseconds *= costs.SQUARED_ERROR_SHARE
        fused = self.fusing.decided(self.divergence.backend, nanoseconds)
        return dataclasses.replace(self, fusing=Fusing(fused))

    def on_its_backend(self) -> "Target":
        """Once `decided`, with the backend that its layout works on."""
        if not self.fusing.option:
            return self
        if self.fused:
            divergence = fused_module("divergences").on_kernels(self.divergence)
        else:
            backend = gpu.backend_for(self.divergence.backend)
            divergence = dataclasses.replace(self.divergence, backend=backend)
        return dataclasses.replace(self, divergence=divergence)

    def scaled_floor(self, backend: Backend) -> Array | None:
        return None if self.floor is None else backend.floats(self.floor / self.unit)


def dense_layout(source: Source, target: Target, has_nan: bool) -> DenseData:
    backend, xp = target.divergence.backend, target.divergence.backend.xp
    x = source.copies.on(backend, source.values)
    axes = storage_order(x) if target.cut is None else list(range(x.ndim))
    # Compiled code always divides, so that data of another scale needs no new compilation.
    divisor = None
    if target.unit != 1 or backend.compiles:
        is_wide = xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits == 64
        divisor = backend.adopt(np.array(target.unit, "float64" if is_wide else backend.precision))
    cells = Cells(backend, _permuted(backend, x, axes), has_nan=has_nan, unit=divisor)
    return _tiled(source, target, cells, axes)


def sparse_layout(source: Source, target: Target, listing: Listing, observed: int) -> Layout:
    divergence, known = target.divergence, ~np.isnan(listing.values)
    if observed == np.count_nonzero(known) > 0:
        return _listed(listing.where(known), target, "alone")
    if listing.complete:  # a shard with nothing observed
        nothing = Source(None, np.zeros((1,) * len(source.shape), bool))
        return SparseData(divergence, _background(nothing, target), None, None)
    nonzeros = listing.where(known if target.floor is None else listing.values > target.floor)
    holes = None if known.all() else listing.where(~known)
    if holes is not None and _mask_is_affordable(target, len(known)):
        # The model can grow without bound in the holes, and subtracting them loses digits.
        mask = np.full(source.shape, True if source.mask is None else source.mask)
        mask[tuple(holes.coords.T)] = False
        source, holes = dataclasses.replace(source, mask=mask), None

    def built(target: Target) -> SparseData:
        return SparseData(
            target.divergence,
            _background(source, target),
            _listed(nonzeros, target, "nonzeros") if len(nonzeros.values) else None,
            None if holes is None else _listed(holes, target, "holes"),
        )

    layout = built(target)
    if divergence.backend.wide_precision == "float64" or not isinstance(layout.background, Zeros):
        return layout
    on_host = dataclasses.replace(divergence, backend=NumpyBackend("float64"))
    return layout._replace(on_host=built(dataclasses.replace(target, divergence=on_host)))


def _mask_is_affordable(target: Target, stored: int) -> bool:
    """Whether to spend a byte, and a visit in each pass, on every cell."""
    visited_anyway = not target.divergence.q_is_polynomial
    cells = math.prod(target.model.shape)
    return cells <= max(_SMALL_WEIGHTS, 16 * stored, _MOST_MASK_BYTES * visited_anyway)


def _cut(target: Target, model: Model) -> Cut:
    cut = plan_cut(model, target.costs) if target.cut is None else target.cut.for_model(model)
    fits_in_memory(
        (cut.width, sum(cut.shape)), 4, "That is one side of the model: lower its ranks."
    )
    return cut


def _permuted(backend: Backend, array: Array, axes: list[int]) -> Array:
    return array if axes == sorted(axes) else backend.xp.permute_dims(array, tuple(axes))


def _tiled(source: Source, target: Target, cells: Cells, axes: list[int]) -> DenseData:
    """`cells`, whose modes are stored in the order of `axes`, with their mask and weights."""
    backend, cut = cells.backend, _cut(target, target.model.transposed(axes))
    part_shape = None if cells.x is None else backend.part_shape(cells.x)
    part = cut if part_shape is None else cut.for_model(cut.model.resized(part_shape))

    def field(array: Array | None) -> Field | None:
        if array is None:
            return None
        placed = source.copies.on(backend, array, like=cells.x)
        return Field.of(backend, _permuted(backend, placed, axes), part)

    cells = cells._replace(
        mask=field(source.mask), weights=field(source.weights), floor=target.scaled_floor(backend)
    )
    if not backend.compiles:
        cells = cells.as_matrices(cut)  # once, since it copies some strided arrays
    if target.fused:
        fused = fused_module("dense")
        cells = fused.for_kernels(cells, cut)
        return DenseData(target.divergence, cut, cells, fused.FusedTileWalk.of(cells))
    tiles = TileWalk(*tile_shape(part, backend.tile_for(math.prod(part.shape))))
    if target.on_triton:
        return DenseData(target.divergence, cut, cells, triton_walks().dense_walk(tiles, cut))
    if part_shape is None:
        return DenseData(target.divergence, cut, cells, tiles)
    walk = DividedWalk(tiles, part, backend.division_of(cells.x))
    return DenseData(target.divergence, cut, cells, walk)


def _background(source: Source, target: Target) -> Layout:
    """Every cell that the mask observes, with the value 0 or the floor."""
    divergence, backend, model = target.divergence, target.divergence.backend, target.model
    given = [a for a in (source.mask, source.weights) if a is not None]
    small = all(
        a.shape != model.shape and a.size <= max(_SMALL_WEIGHTS, *model.shape) for a in given
    )
    if divergence.q_is_polynomial and target.floor is None and small:
        varying = ("".join(itertools.compress(model.modes, np.array(a.shape) > 1)) for a in given)
        weights = zip(varying, (backend.floats(a.squeeze()) for a in given), strict=True)
        return Zeros(divergence, model, tuple(weights))
    if (cells := math.prod(model.shape)) > _MOST_STREAMED_CELLS:
        raise ValueError(
            f"This fit (beta={divergence.beta:g}) would visit all {cells:.3g} cells of a sparse "
            f"tensor in each iteration, past the limit of {_MOST_STREAMED_CELLS:.0e}. Use beta=1 "
            "or beta=2 without floor, or give mask as a SparseTensor of the observed cells."
        )
    return _tiled(source, target, Cells(backend, None), list(range(len(model.modes))))


def _listed(listing: Listing, target: Target, role: Role) -> ListedCells:
    backend = target.divergence.backend
    sampling = plan_sampling(target.model, len(listing.values), target.costs)
    x = np.zeros(len(listing.values)) if role == "holes" else listing.values
    if target.floor is not None:
        x = np.maximum(x, np.float64(target.floor))
    if target.unit != 1:
        x = x / np.float64(target.unit)
    # Their share of the background's loss is subtracted from it. For squares that cancels badly;
    # at β = 1 only near a perfect fit, so there it gets more digits only if they come cheap.
    beta = target.divergence.beta
    wide = role != "alone" and (beta == 2 or (beta == 1 and len(x) <= _FEW_CELLS))
    lookups, x = sampling.lookups(backend, listing.coords), backend.floats(x)
    weights = None if listing.weights is None else backend.floats(listing.weights)
    walk: ListedWalk
    if target.fused:
        walk = fused_module("listed").FusedListedWalk.reordering(sampling, lookups, x, weights)
    elif target.on_triton:
        walk = triton_walks().listed_walk(GatherWalk(lookups), sampling, x, weights)
    else:
        walk = GatherWalk(lookups)
    floor = target.scaled_floor(backend)
    return ListedCells(target.divergence, sampling, walk, role, x, weights, floor, wide)
