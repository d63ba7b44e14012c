"""A model at listed cells, at a cost that follows their number.

Runs of blocks are contracted into tables, with a row per combination of their modes. The value
of a cell is then the contraction of one row from each table.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import opt_einsum
from numpy.typing import NDArray

from ..backends import Array, Backend, Blocks, Span, Visited
from . import costs
from .contraction import Memo, contract
from .curvature import cost_of_curvature
from .einsum import Model, among, distinct, unused_letters, without
from .pairs import pair_count, pairs
from .tree import Tree, plan_tree

Lookups = tuple[Array | None, ...]  # per table, each cell's row; None for a table without modes


@dataclass(frozen=True)
class Sampling:
    tables: tuple[Tree, ...]

    @classmethod
    def of(cls, model: Model, runs: Sequence[tuple[int, ...]]) -> "Sampling":
        of_runs = [model.indices_of(run) for run in runs]
        every = "".join(of_runs)
        shared = "".join(i for i in without(distinct(every), model.modes) if every.count(i) > 1)
        return cls(
            tuple(
                plan_tree(model, run, among(model.modes, indices), among(shared, indices))
                for run, indices in zip(runs, of_runs, strict=True)
            )
        )

    @property
    def model(self) -> Model:
        return self.tables[0].model

    @functools.cached_property
    def paired(self) -> "Sampling":
        """For cells' curvatures. Its blocks are the tables that `paired_table` gives."""
        model, twin = self.model, self.model.twin
        columns = [model.with_axes(table.columns) for table in self.tables]
        lengths = {
            letter: model.sizes[index]
            for index in "".join(columns)
            for letter in index + twin(index)
        }
        columns = [term + twin(term) for term in columns]
        spare = unused_letters("".join(lengths))
        if self.is_symmetric:
            columns = [next(spare)] * len(columns)
            lengths = {columns[0]: pair_count(self.tables[0].shape[1])}
        rows = [next(spare) if table.rows else "" for table in self.tables]
        lengths |= {
            row: table.shape[0] for row, table in zip(rows, self.tables, strict=True) if row
        }
        terms = tuple(map(str.__add__, rows, columns))
        paired = Model(terms, "".join(rows), tuple(lengths.items()))
        return Sampling(
            tuple(plan_tree(paired, (g,), rows[g], columns[g]) for g in range(len(rows)))
        )

    def paired_table(self, g: int, backend: Backend, blocks: Blocks, memo: Memo) -> Array:
        """The products of each pair of entries in each row of a table."""
        columns = self.tables[g].matrix(backend, blocks, memo).mT
        if self.is_symmetric:
            return pairs(backend, columns, axis=0).mT
        square = columns.mT[:, :, None] * columns.mT[:, None, :]
        return backend.xp.reshape(square, self.paired.model.block_shapes[g])

    @property
    def is_symmetric(self) -> bool:
        """Whether a pair of entries meets the same pair in every table, in either order."""
        return len({table.columns for table in self.tables}) == 1

    def table_of(self, k: int) -> int:
        return next(g for g, table in enumerate(self.tables) if k in table.blocks)

    def lookups(self, backend: Backend, coords: NDArray[np.int64]) -> Lookups:
        def rows(table: Tree) -> Array:
            modes = self.model.with_axes(table.rows) or table.rows[0]
            columns = tuple(coords[:, self.model.modes.index(mode)] for mode in modes)
            flat: Any = columns[0].astype(np.int32 if table.shape[0] < 2**31 else np.int64)
            for column, length in zip(columns[1:], self.model.shape_of(modes[1:]), strict=True):
                flat *= length
                flat += column
            return backend.adopt(flat)

        return tuple(rows(table) if table.rows else None for table in self.tables)

    def values(self, backend: Backend, tables: Sequence[Array], lookups: Lookups) -> Array:
        """The model at the listed cells."""
        last = self._narrowest

        def visit(span: Span) -> Visited:
            rows = self._gather(backend, tables, lookups, span, range(len(tables)))
            return [backend.row_dots(rows[last], self._all_but(backend, last, rows))], []

        step = max(1, 2 * backend.tile_cells // self._per_cell[1])
        return backend.sweep(_count(lookups), step, visit)[0][0]

    def products(
        self,
        backend: Backend,
        weights: Array,
        tables: Sequence[Array],
        lookups: Lookups,
        wanted: Sequence[int],
    ) -> Sequence[Array]:
        """For each wanted table, the cells' `weights` contracted with all the other tables."""
        lengths = [table.shape[0] for table in self.tables]
        if len(tables) == 2 and all(table.rows for table in self.tables):
            return [
                backend.scatter_rows(lengths[g], lookups[g], weights, tables[1 - g], lookups[1 - g])
                for g in wanted
            ]
        needed = [g for g in range(len(tables)) if list(wanted) != [g]]

        def visit(span: Span) -> Visited:
            rows = self._gather(backend, tables, lookups, span, needed)
            here = backend.window(weights, span)

            def product(g: int) -> Array:
                if lookups[g] is None:
                    return self._all_but(backend, g, rows, here)
                index, others = backend.window(lookups[g], span), self._all_but(backend, g, rows)
                return backend.scatter_rows(lengths[g], index, here, others, None)

            return [], [product(g) for g in wanted]

        # Each span adds into whole tables, so it should be at least as large as they are.
        entries = max(4 * backend.tile_cells, *(math.prod(self.tables[g].shape) for g in wanted))
        return backend.sweep(_count(lookups), max(1, entries // self._per_cell[1]), visit)[1]

    def _gather(
        self,
        backend: Backend,
        tables: Sequence[Array],
        lookups: Lookups,
        span: Span,
        needed: Sequence[int],
    ) -> dict[int, Array]:
        return {
            g: tables[g]
            if lookups[g] is None
            else backend.take_rows(tables[g], backend.window(lookups[g], span))
            for g in needed
        }

    def _all_but(
        self, backend: Backend, left_out: int, rows: dict[int, Array], weights: Array | None = None
    ) -> Array:
        """Contract the other tables' rows: cell by cell, or summed with `weights`."""
        others = [g for g in rows if g != left_out]
        inputs = [self._terms[g] for g in others]
        arrays = [backend.xp.reshape(rows[g], self._row_shapes[g]) for g in others]
        if weights is not None:
            inputs, arrays = [*inputs, self._cell], [*arrays, weights]
        result = contract(backend, inputs, self._terms[left_out], *arrays)
        return backend.compact(result, (-1, self.tables[left_out].shape[1]))

    @functools.cached_property
    def _cell(self) -> str:
        return next(unused_letters("".join(self.model.terms)))

    @functools.cached_property
    def _terms(self) -> list[str]:
        return [
            (self._cell if table.rows else "") + self.model.with_axes(table.columns)
            for table in self.tables
        ]

    @functools.cached_property
    def _row_shapes(self) -> list[tuple[int, ...]]:
        lengths = self.model.sizes | {self._cell: -1}
        return [tuple(lengths[index] for index in term) for term in self._terms]

    @functools.cached_property
    def _narrowest(self) -> int:
        listed = [g for g, table in enumerate(self.tables) if table.rows]
        return min(listed, key=lambda g: self.tables[g].shape[1])

    @functools.cached_property
    def _per_cell(self) -> tuple[float, int]:
        """The multiply-adds to contract one cell's rows, and the widest array on the way."""
        cells = 1024
        shapes = [tuple(cells if n < 0 else n for n in shape) for shape in self._row_shapes]
        info: Any = opt_einsum.contract_path(
            f"{','.join(self._terms)}->{self._cell}", *shapes, shapes=True, optimize="greedy"
        )[1]
        widths = [table.shape[1] for table in self.tables if table.rows]
        widest = max(int(info.largest_intermediate) // cells, *widths)
        return float(info.opt_cost) / 2 / cells, widest

    def cost(self, count: int, walk: costs.Walk) -> float:
        """Nanoseconds for an iteration over `count` cells."""
        if walk.curved:  # each table has a pass of its own
            plain, passes = walk._replace(curved=False), len(self.tables)
            both = self.cost(count, plain) + costs.PAIRED_SHARE * self.paired.cost(count, plain)
            return passes / 2 * (both + count * 2 * walk.lookup) + self.curvature.nanoseconds
        per_cell = 0.0
        for length, width in (table.shape for table in self.tables if table.rows):
            missed = walk.cache_miss if length * width > costs.CACHE_ENTRIES else 0
            per_cell += 2 * (walk.lookup + missed + walk.gather * width)
        if len(self.tables) > 2:
            # The model's value and each table's product are contractions of their own.
            contractions = len(self.tables) + 1
            if walk.has_nested_loops:
                per_cell += costs.VECTOR_TURN * self._vector_turns * contractions
            else:
                per_cell = 1.5 * per_cell + costs.EINSUM * self._per_cell[0] * contractions
        return count * per_cell + costs.TREE_WALKS * sum(table.cost for table in self.tables)

    @property
    def curvature(self) -> costs.Cost:
        both = zip(self.tables, self.paired.tables, strict=True)
        return costs.Cost.total(cost_of_curvature(table, paired.shape[1]) for table, paired in both)

    @functools.cached_property
    def _vector_turns(self) -> float:
        """A kernel loops over all the shared indices, the longest of them in vectors of 16."""
        lengths = self.model.shape_of(distinct("".join(table.columns for table in self.tables)))
        longest = max(lengths, default=1)
        return math.prod(lengths) / longest * math.ceil(longest / 16)


def _count(lookups: Lookups) -> int:
    return next(rows.shape[0] for rows in lookups if rows is not None)


@functools.lru_cache(maxsize=256)
def plan_sampling(model: Model, count: int, walk: costs.Walk = costs.ARRAYS) -> Sampling:
    """Merge neighbouring tables, the best pair first, and keep the cheapest plan on the way.

    Neighbours in the order of the updates share their passes over the cells.
    """
    plan = Sampling.of(model, [(k,) for k in range(len(model.terms))])
    plans = [plan]
    while len(plan.tables) > 2:
        runs = [tuple(sorted(table.blocks)) for table in plan.tables]
        mergers = [
            Sampling.of(model, [*runs[:g], first + second, *runs[g + 2 :]])
            for g, (first, second) in enumerate(itertools.pairwise(runs))
        ]
        mergers = [merger for merger in mergers if sum(bool(t.rows) for t in merger.tables) > 1]
        if not mergers:
            break
        plan = min(mergers, key=lambda merger: merger.cost(count, walk))
        plans.append(plan)
    return min(plans, key=lambda plan: plan.cost(count, walk))
