"""The kernels that contract the rows of a chunk's cells: into the model, and onto the tables."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..language.code import Code, Int, Variable
from ..language.values import Value, lane_sums, total
from .nest import Loops

_UNROLLED = 32  # turns

Tables = tuple[Int, ...]  # their addresses


class Lookup(NamedTuple):
    """How the rows of one table are listed."""

    dtype: str | None  # None for a table with a single row
    is_shared: bool  # by the cells of a run


class Chunk(NamedTuple):
    length: Int
    first_run: Int
    run_stop: Int
    stops: Int
    rows: tuple[Int, ...]  # for each table: of all runs, or of this chunk's cells


class Modelling(NamedTuple):
    tables: Tables
    offset: Int
    values: Int  # room for a number for each cell of a chunk
    vectors: Int  # and for a vector


class Multiplying(NamedTuple):
    values: Int
    partners: Tables
    sums: Tables


def form_model(
    loops: Loops, lookups: tuple[Lookup, ...], code: Code, call: tuple[Chunk, Modelling]
) -> None:
    (chunk, model), dtype, lanes = call, loops.dtype, loops.lanes
    rows, vector_bytes = _Rows(code, loops, lookups, chunk, model.tables), lanes * dtype.itemsize
    tables = range(len(lookups))
    for cells in rows.runs(read=tables):
        for cell in cells:
            code.store(model.vectors + cell * vector_bytes, rows.contracted(tables, loops.turning))
    offset = code.load(model.offset, dtype)
    for cell in code.range(0, chunk.length, lanes):
        places = (model.vectors + (cell + lane) * vector_bytes for lane in range(lanes))
        sums = lane_sums([code.load(place, dtype, lanes) for place in places])
        code.store(model.values + cell * dtype.itemsize, sums + offset)


def add_products(
    loops: Loops,
    lookups: tuple[Lookup, ...],
    targets: tuple[int, ...],
    code: Code,
    call: tuple[Chunk, Multiplying],
) -> None:
    (chunk, products), dtype = call, loops.dtype
    rows = _Rows(code, loops, lookups, chunk, products.partners)

    def add_to_table(target: int, term: Value) -> None:
        is_by_lane = target in loops.summed_by_lane
        place = products.sums[target] + rows.place(target) * (loops.lanes if is_by_lane else 1)
        term = term if is_by_lane or rows.lanes_of(target) else total(term)
        code.store(place, code.load(place, dtype, term.lanes) + term)

    partners = [table for table in range(len(lookups)) if targets != (table,)]
    for cells in rows.runs(read=partners):
        zeros = code.zeros(dtype, loops.lanes)
        run_sums = {entry: Variable(zeros) for entry in rows.entries_in_registers(targets)}
        for cell in cells:
            weight = code.load(products.values + cell * dtype.itemsize, dtype)
            for target in targets:
                for term in rows.terms_onto(target, weight):
                    if (entry := rows.entry(target)) in run_sums:
                        run_sums[entry].value += term
                    else:
                        add_to_table(target, term)
        for entry in rows.entries_in_registers(targets):
            add_to_table(entry[0], run_sums[entry].value)


_Entry = tuple[int, ...]  # a table, and a position along each of its loops


class _Rows:
    """The current cell's row of each table, and the positions of the loops that are open."""

    def __init__(
        self, code: Code, loops: Loops, lookups: Sequence[Lookup], chunk: Chunk, tables: Tables
    ) -> None:
        self._code, self._loops, self._lookups = code, loops, lookups
        self._chunk, self._tables = chunk, tables
        self._positions: dict[int, Int] = {
            loop: 0 for loop in range(len(loops.holders)) if loop not in loops.turning
        }
        self._keeps_rows = self._is_short()
        self._rows: list[Int] = [0] * len(lookups)
        self._registers: dict[_Entry, Value] = {}

    def runs(self, read: Sequence[int]) -> Iterator[Iterator[Value]]:
        """A loop over the runs, which gives a loop over each one's cells."""
        code, chunk = self._code, self._chunk
        start = Variable(code.constant(0))
        for run in code.range(chunk.first_run, chunk.run_stop):
            stop = code.load(chunk.stops + run * 4, np.int32).astype(np.int64)
            self._look_up(run, is_shared=True)
            self._registers = {e: self._loaded(e[0]) for e in self.entries_in_registers(read)}
            yield self._cells(start.value, stop)
            start.value = stop

    def _cells(self, start: Value, stop: Value) -> Iterator[Value]:
        for cell in self._code.range(start, stop):
            self._look_up(cell, is_shared=False)
            yield cell

    def _look_up(self, number: Value, is_shared: bool) -> None:
        for table, lookup in enumerate(self._lookups):
            if lookup.dtype is not None and lookup.is_shared == is_shared:
                place = self._chunk.rows[table] + number * np.dtype(lookup.dtype).itemsize
                self._rows[table] = self._code.load(place, lookup.dtype).astype(np.int64)

    def entries_in_registers(self, tables: Iterable[int]) -> Iterator[_Entry]:
        """Visit each entry of those tables' rows that a run shares, unless the rows are long."""
        for table in tables:
            if self._keeps_rows and self._lookups[table].is_shared:
                for _ in self._turns(self._turning_loops(table)):
                    yield (table, *(self._positions[loop] for loop in self._loops.of_table(table)))

    def entry(self, table: int) -> _Entry | None:
        """The one at the open loops' positions, if those are known while compiling."""
        positions = (self._positions[loop] for loop in self._loops.of_table(table))
        return (table, *positions) if self._keeps_rows else None

    def terms_onto(self, target: int, weight: Value) -> Iterator[Value]:
        """For each entry of the target's row, `weight` times the other tables' contraction."""
        loops, target_loops = self._loops, self._turning_loops(target)
        others = [table for table in range(len(self._lookups)) if table != target]
        varying = loops.varying(others, loops.turning)
        weight = self.contracted([table for table in others if table not in varying], [], weight)
        summed = [loop for loop in loops.turning if loop not in target_loops]
        for _ in self._turns(target_loops):
            yield self.contracted(varying, summed, weight)

    def contracted(self, tables: Sequence[int], summed: Sequence[int], *factors: Value) -> Value:
        """The product of `tables`, summed over some loops. A factor stays outside those it can."""
        inner = self._loops.varying(tables, summed)
        factors += tuple(self._value(table) for table in tables if table not in inner)
        if summed:
            # Adding to -0.0 changes nothing, so LLVM drops the first addition.
            zeros = self._code.constant(-0.0, self._loops.dtype).spread(self._loops.lanes)
            sums = Variable(zeros)
            for _ in self._turns(summed[:1]):
                sums.value += self.contracted(inner, summed[1:])
            factors += (sums.value,)
        return functools.reduce(operator.mul, factors)

    def lanes_of(self, table: int) -> int | None:
        return self._loops.lanes if table in self._loops.holders[-1] else None

    def place(self, table: int) -> Int:
        """The bytes from a table's start to its entry at the open loops' positions."""
        stride, place = self._loops.dtype.itemsize, 0
        for loop in reversed(self._loops.of_table(table)):
            place, stride = (
                place + self._positions[loop] * stride,
                stride * self._loops.lengths[loop],
            )
        return self._rows[table] * stride + place

    def _turning_loops(self, table: int) -> list[int]:
        return [loop for loop in self._loops.turning if loop in self._loops.of_table(table)]

    def _is_short(self) -> bool:
        """Whether the loops that are not open have few enough turns to be unrolled."""
        unopened = (n for n in range(len(self._loops.lengths)) if n not in self._positions)
        return math.prod(len(self._loops.positions(loop)) for loop in unopened) <= _UNROLLED

    def _turns(self, loops: Sequence[int]) -> Iterator[None]:
        """Open these loops, one inside the other."""
        if not loops:
            yield
            return
        loop, turns = loops[0], self._loops.positions(loops[0])
        positions = (
            turns if self._is_short() else self._code.range(turns.start, turns.stop, turns.step)
        )
        for position in positions:
            self._positions[loop] = position
            yield from self._turns(loops[1:])
        del self._positions[loop]

    def _value(self, table: int) -> Value:
        entry = self.entry(table)
        return self._registers[entry] if entry in self._registers else self._loaded(table)

    def _loaded(self, table: int) -> Value:
        address = self._tables[table] + self.place(table)
        return self._code.load_constant(address, self._loops.dtype, self.lanes_of(table))
