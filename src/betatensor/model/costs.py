"""Rough costs in nanoseconds, for one core. Plans depend only on their ratios."""

from collections.abc import Iterable
from typing import NamedTuple

from .einsum import Model

BLAS = 0.028  # one multiply-add in a matrix product
EINSUM = 0.4  # one multiply-add in a contraction that is no matrix product
MOVE = 1.5  # writing and reading one entry of an intermediate array
CACHE_ENTRIES = 2**22

TREE_WALKS = 4  # trips up or down a tree in an iteration, for P and Q together

# For the choice of a layout. The first two are shares of the cost of a dense iteration.
CLOSED_FORM_SHARE = 0.55  # a dense iteration whose Q needs no pass
STREAM_SHARE = 0.55  # Q alone
COMPLETION = 1.7  # listed cells with P and Q, over those with P alone
# What a dense iteration costs, beside one over listed cells, which waits for its lookups anyway.
IN_FLOAT64, OF_SQUARED_ERROR = 1.6, 0.8


class Walk(NamedTuple):
    """What depends on the engine."""

    has_nested_loops: bool  # over a listed cell's rows, in place of contractions
    cell: float  # reading one cell in a pass, and forming its P and Q
    multiply_add: float  # in the products of a tile
    lookup: float  # finding one row of a table by its index
    gather: float  # one entry of that row
    cache_miss: float  # extra for a row of a table that does not stay in cache
    listing: float  # the fixed cost of an iteration over listed cells
    curved: bool = False  # whether the passes are Newton's


ARRAYS = Walk(
    False, cell=0.7, multiply_add=BLAS, lookup=4.0, gather=0.2, cache_miss=20.0, listing=1e5
)
KERNELS = Walk(
    True, cell=0.8, multiply_add=0.036, lookup=1.3, gather=0.06, cache_miss=10.0, listing=1e4
)
TRITON = KERNELS._replace(multiply_add=0.02)
SAVED_BY_KERNELS = 0.7  # of an iteration in array operations
SQUARED_ERROR_SHARE = 0.1  # of the usual saving by kernels, where BLAS does most of the work
PAIRED_SHARE = 0.8  # of an iteration over listed cells: the products alone, onto wider tables
VECTOR_TURN = 0.6  # one turn of a kernel's loops over a listed cell's rows

CORE_STEPS = 30  # products with the core's Hessian in a Newton or HALS iteration
_STEP = 4e4  # what any iteration takes
_RELAXING = 8.0  # J-CoMM's update and extrapolation of one entry of a block
_SWEEPING = 1.5  # all uses of one entry of a row's Hessian
_COLUMN, _ROW, _ENTRY = 150.0, 1.0, {"hals": 0.3, "newton": 0.4}  # in a sweep


class Device(NamedTuple):
    """A GPU makes its passes far sooner than a core, but waits for each operation's launch."""

    jcomm_launches: float  # of an iteration
    newton_launches: float
    speed: float  # over a core's

    def iteration(self, nanoseconds: float, curved: bool) -> float:
        return nanoseconds / self.speed + (self.newton_launches if curved else self.jcomm_launches)


EAGER_DEVICE = Device(jcomm_launches=4e6, newton_launches=2e7, speed=20.0)
FUSED_DEVICE = Device(jcomm_launches=6e5, newton_launches=6e5, speed=200.0)


class Cost(NamedTuple):
    """Of the passes of an iteration."""

    nanoseconds: float = 0.0
    entries: float = 0.0  # of the Hessians, and of what they are made from

    @classmethod
    def total(cls, costs: "Iterable[Cost]") -> "Cost":
        return cls(*map(sum, zip(*costs, strict=True)))


def updating(model: Model, curved: bool) -> float:
    """What an iteration takes beside its passes."""
    if not curved:
        return _STEP + _RELAXING * model.entries
    factors = (model.block_shapes[k] for k in model.factor_blocks)
    return _STEP + _SWEEPING * sum(rows * rank**2 for rows, rank in factors)


def sweeping(rows: int, rank: int, method: str) -> float:
    """One sweep over the columns of a factor. For HALS, its rows share one Hessian."""
    return rank * (_COLUMN + rows * (_ROW + _ENTRY[method] * rank))
