"""The machine loop of a pass over listed cells. For each chunk of cells it calls kernels that:

1. contract each cell's rows of the tables into the model's value;
2. apply the formula, with vectors that run across the cells;
3. add the kept values, times the other tables' rows, onto each wanted table's row.
"""

from typing import NamedTuple

import numpy as np

from ..formula_loop import Places
from ..language.code import Code, Int, Rows, Variable
from ..language.values import Value, minimum
from .contractions import Chunk, Modelling, Multiplying, Tables
from .runs import CHUNK


class Kept(NamedTuple):
    """One number for each cell, and its products."""

    kernel: Int  # 0 if no product is wanted
    values: Rows  # a stride of 0 means that each chunk overwrites the last
    partners: Tables
    sums: Tables


class ListedWalk(NamedTuple):
    first: Int
    stop: Int
    rows: tuple[Rows, ...]  # the stride is that from cell to cell, and 0 for the rows of runs
    stops: Int
    firsts: Int
    modelling: Int  # a kernel; 0 if the kept values are known already
    model: Modelling
    formula: Int
    streams: tuple[Rows, ...]
    scalars: tuple[Int, ...]
    kept: tuple[Kept, ...]


def walk_cells(tables: int, code: Code, walk: ListedWalk) -> Value:
    """One compilation serves every model with this many `tables`."""
    result = Variable(code.zeros(np.float64))
    for first in code.range(walk.first, walk.stop, CHUNK):
        count, runs = minimum(walk.stop - first, CHUNK), walk.firsts + first // CHUNK * 8
        rows = tuple(lookup.below(first).address for lookup in walk.rows)
        first_run, run_stop = (code.load(runs + place, np.int64) for place in (0, 8))
        chunk = Chunk(count, first_run, run_stop, walk.stops, rows)
        p, q = (kept.values.below(first) for kept in walk.kept)
        with code.when(walk.modelling != 0):
            code.call_at(walk.modelling, (chunk, walk.model))
            streams = tuple(stream.below(first) for stream in walk.streams)
            places = Places(count, (p, q), streams, walk.scalars)
            result.value += code.call_at(walk.formula, (places, walk.model.values))
        for kept, values in zip(walk.kept, (p, q), strict=True):
            with code.when(kept.kernel != 0):
                products = Multiplying(values.address, kept.partners, kept.sums)
                code.call_at(kept.kernel, (chunk, products))
    return result.value
