"""From a source to a dense or a sparse layout on the backend."""

import dataclasses
import itertools
import math

import numpy as np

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
from .engines import Engine, engine_for
from .formulas import Role
from .listed import ListedCells
from .sparse import SparseData, Zeros
from .tiles import TileWalk, tile_shape

_MOST_STREAMED_CELLS = 10**10
_SMALL_WEIGHTS = 2**20
_MOST_MASK_BYTES = 2**28
_FEW_CELLS = 2**17


@dataclasses.dataclass(frozen=True)
class Plan:
    """What a layout is built for. Its values are the data's, divided by `unit`."""

    divergence: Divergence
    engine: Engine
    model: Model
    layout: str
    unit: float
    floor: float | None
    fuse: bool | None
    iterations: int  # that would repay a compilation
    curved: bool = False  # whether to plan for Newton's passes
    cut: Cut | None = None  # shards share one, so that they share their passes too

    @property
    def costs(self) -> costs.Walk:
        return self.engine.walk_costs._replace(curved=self.curved)

    def with_best_engine(self, nanoseconds: float) -> "Plan":
        """For iterations that take this long in array operations."""
        if self.divergence.p_is_data:
            nanoseconds *= costs.SQUARED_ERROR_SHARE
        return self.on(engine_for(self.engine.backend, self.fuse, self.iterations, nanoseconds))

    def on(self, engine: Engine) -> "Plan":
        divergence = dataclasses.replace(self.divergence, backend=engine.backend)
        return dataclasses.replace(self, divergence=divergence, engine=engine)

    def scaled_floor(self, backend: Backend) -> Array | None:
        return None if self.floor is None else backend.floats(self.floor / self.unit)


def dense_layout(source: Source, plan: Plan, has_nan: bool) -> DenseData:
    backend, xp = plan.divergence.backend, plan.divergence.backend.xp
    x = source.copies.on(backend, source.values)
    axes = storage_order(x) if plan.cut is None else list(range(x.ndim))
    # Compiled code always divides, so that data of another scale needs no new compilation.
    divisor = None
    if plan.unit != 1 or backend.compiles:
        is_wide = xp.isdtype(x.dtype, "real floating") and xp.finfo(x.dtype).bits == 64
        divisor = backend.adopt(np.array(plan.unit, "float64" if is_wide else backend.precision))
    cells = Cells(backend, _permuted(backend, x, axes), has_nan=has_nan, unit=divisor)
    return _tiled(source, plan, cells, axes)


def sparse_layout(source: Source, plan: Plan, listing: Listing, observed: int) -> Layout:
    divergence, known = plan.divergence, ~np.isnan(listing.values)
    if observed == np.count_nonzero(known) > 0:
        return _listed(listing.where(known), plan, "alone")
    if listing.complete:  # a shard with nothing observed
        nothing = Source(None, np.zeros((1,) * len(source.shape), bool))
        return SparseData(divergence, _background(nothing, plan), None, None)
    nonzeros = listing.where(known if plan.floor is None else listing.values > plan.floor)
    holes = None if known.all() else listing.where(~known)
    if holes is not None and _mask_is_affordable(plan, len(known)):
        # The model can grow without bound in the holes, and subtracting them loses digits.
        mask = np.full(source.shape, True if source.mask is None else source.mask)
        mask[tuple(holes.coords.T)] = False
        source, holes = dataclasses.replace(source, mask=mask), None

    def built(plan: Plan) -> SparseData:
        return SparseData(
            plan.divergence,
            _background(source, plan),
            _listed(nonzeros, plan, "nonzeros") if len(nonzeros.values) else None,
            None if holes is None else _listed(holes, plan, "holes"),
        )

    layout = built(plan)
    if divergence.backend.wide_precision == "float64" or not isinstance(layout.background, Zeros):
        return layout
    return layout._replace(on_host=built(plan.on(Engine(NumpyBackend("float64")))))


def _mask_is_affordable(plan: Plan, stored: int) -> bool:
    """Whether to spend a byte, and a visit in each pass, on every cell."""
    visited_anyway = not plan.divergence.q_is_polynomial
    cells = math.prod(plan.model.shape)
    return cells <= max(_SMALL_WEIGHTS, 16 * stored, _MOST_MASK_BYTES * visited_anyway)


def _permuted(backend: Backend, array: Array, axes: list[int]) -> Array:
    return array if axes == sorted(axes) else backend.xp.permute_dims(array, tuple(axes))


def _tiled(source: Source, plan: Plan, cells: Cells, axes: list[int]) -> DenseData:
    """`cells`, whose modes are stored in the order of `axes`, with their mask and weights."""
    backend, model = cells.backend, plan.model.transposed(axes)
    cut = plan_cut(model, plan.costs) if plan.cut is None else plan.cut.for_model(model)
    remedy = "That is one side of the model: lower its ranks."
    fits_in_memory((cut.width, sum(cut.shape)), 4, remedy)
    part_shape = None if cells.x is None else backend.part_shape(cells.x)
    part = cut if part_shape is None else cut.for_model(cut.model.resized(part_shape))

    def field(array: Array | None) -> Field | None:
        if array is None:
            return None
        placed = source.copies.on(backend, array, like=cells.x)
        return Field.of(backend, _permuted(backend, placed, axes), part)

    cells = cells._replace(
        mask=field(source.mask), weights=field(source.weights), floor=plan.scaled_floor(backend)
    )
    if not backend.compiles:
        cells = cells.as_matrices(cut)  # once, since it copies some strided arrays
    tiles = TileWalk(*tile_shape(part, backend.tile_for(math.prod(part.shape))))
    if part_shape is None:
        return DenseData(plan.divergence, cut, *plan.engine.dense_walk(cells, cut, tiles))
    walk = DividedWalk(tiles, part, backend.division_of(cells.x))
    return DenseData(plan.divergence, cut, cells, walk)


def _background(source: Source, plan: Plan) -> Layout:
    """Every cell that the mask observes, with the value 0 or the floor."""
    divergence, backend, model = plan.divergence, plan.divergence.backend, plan.model
    given = [a for a in (source.mask, source.weights) if a is not None]
    small = all(
        a.shape != model.shape and a.size <= max(_SMALL_WEIGHTS, *model.shape) for a in given
    )
    if divergence.q_is_polynomial and plan.floor is None and small:
        varying = ("".join(itertools.compress(model.modes, np.array(a.shape) > 1)) for a in given)
        weights = zip(varying, (backend.floats(a.squeeze()) for a in given), strict=True)
        return Zeros(divergence, model, tuple(weights))
    if (cells := math.prod(model.shape)) > _MOST_STREAMED_CELLS:
        raise ValueError(
            f"This fit (beta={divergence.beta:g}) would visit all {cells:.3g} cells of a sparse "
            f"tensor in each iteration, past the limit of {_MOST_STREAMED_CELLS:.0e}. Use beta=1 "
            "or beta=2 without floor, or give mask as a SparseTensor of the observed cells."
        )
    return _tiled(source, plan, Cells(backend, None), list(range(len(model.modes))))


def _listed(listing: Listing, plan: Plan, role: Role) -> ListedCells:
    backend = plan.divergence.backend
    sampling = plan_sampling(plan.model, len(listing.values), plan.costs)
    x = np.zeros(len(listing.values)) if role == "holes" else listing.values
    if plan.floor is not None:
        x = np.maximum(x, np.float64(plan.floor))
    if plan.unit != 1:
        x = x / np.float64(plan.unit)
    # Their share of the background's loss is subtracted from it. For squares that cancels badly;
    # at β = 1 only near a perfect fit, so there it gets more digits only if they come cheap.
    beta = plan.divergence.beta
    wide = role != "alone" and (beta == 2 or (beta == 1 and len(x) <= _FEW_CELLS))
    lookups, x = sampling.lookups(backend, listing.coords), backend.floats(x)
    weights = None if listing.weights is None else backend.floats(listing.weights)
    walk = plan.engine.listed_walk(sampling, lookups, x, weights)
    floor = plan.scaled_floor(backend)
    return ListedCells(plan.divergence, sampling, walk, role, x, weights, floor, wide)
