"""Rough costs in nanoseconds, for one core and float32. Plans depend only on their ratios."""

BLAS = 0.028  # one multiply-add in a matrix product
EINSUM = 0.4  # one multiply-add in a contraction that is no matrix product
MOVE = 1.5  # writing and reading one entry of an intermediate array
CELL = 0.7  # reading one cell in a pass, and forming its P and Q
LOOKUP = 4.0  # finding one row of a table by its index
GATHER = 0.2  # copying one entry of that row
CACHE_MISS = 20.0  # extra for a row of a table that does not stay in cache
CACHE_ENTRIES = 2**22

TREE_WALKS = 4  # trips up or down a tree in an iteration, for P and Q together

# For the choice of a layout. The first two are shares of the cost of a dense iteration.
CLOSED_FORM_SHARE = 0.6  # a dense iteration whose Q needs no pass
STREAM_SHARE = 0.55  # Q alone
COMPLETION = 1.7  # listed cells with P and Q, over those with P alone
LISTING = 1e5  # the fixed cost of an iteration over listed cells
