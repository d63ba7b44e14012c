"""Rough costs in nanoseconds, for one core and float32. Plans depend only on their ratios."""

from typing import NamedTuple

BLAS = 0.028  # one multiply-add in a matrix product
EINSUM = 0.4  # one multiply-add in a contraction that is no matrix product
MOVE = 1.5  # writing and reading one entry of an intermediate array
CACHE_ENTRIES = 2**22

TREE_WALKS = 4  # trips up or down a tree in an iteration, for P and Q together

# For the choice of a layout. The first two are shares of the cost of a dense iteration.
CLOSED_FORM_SHARE = 0.6  # a dense iteration whose Q needs no pass
STREAM_SHARE = 0.55  # Q alone
COMPLETION = 1.7  # listed cells with P and Q, over those with P alone
LISTING = 1e5  # the fixed cost of an iteration over listed cells


class Walk(NamedTuple):
    """What depends on the executor of the passes."""

    fused: bool
    cell: float  # reading one cell in a pass, and forming its P and Q
    multiply_add: float  # in the products of a tile
    lookup: float  # finding one row of a table by its index
    gather: float  # one entry of that row
    cache_miss: float  # extra for a row of a table that does not stay in cache


ARRAYS = Walk(False, cell=0.7, multiply_add=BLAS, lookup=4.0, gather=0.2, cache_miss=20.0)
KERNELS = Walk(True, cell=0.3, multiply_add=0.022, lookup=1.5, gather=0.04, cache_miss=10.0)
SQUARED_ERROR_SHARE = 0.1  # of the usual saving by kernels, where BLAS does most of the work
VECTOR_TURN = 0.5  # one turn of a kernel's loops over a listed cell's rows
