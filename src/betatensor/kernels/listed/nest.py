"""How the rows that one cell takes from some tables are contracted, and how tables are padded."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from ...backends import Array, Backend
from ..language.machine import Machine
from ..running.memory import rounded_up

_FEWEST_LANES = 4
_FEW_ENTRIES = 2**13


class Table(NamedTuple):
    rows: int
    columns: str


class Loops(NamedTuple):
    """All that a kernel's code depends on. The last loop runs along the lanes of a vector."""

    holders: tuple[tuple[int, ...], ...]  # for each loop, the tables that vary with it
    lengths: tuple[int, ...]  # the last is padded to whole vectors
    lanes: int
    summed_by_lane: tuple[int, ...]  # small tables whose sums keep a vector for each entry
    dtype: np.dtype[Any]

    def positions(self, loop: int) -> range:
        return range(0, self.lengths[loop], self.lanes if loop == len(self.lengths) - 1 else 1)

    def of_table(self, table: int) -> list[int]:
        return [loop for loop, tables in enumerate(self.holders) if table in tables]

    def varying(self, tables: Sequence[int], loops: Sequence[int]) -> list[int]:
        """Those of `tables` that vary with any of `loops`."""
        return [table for table in tables if any(table in self.holders[loop] for loop in loops)]

    @property
    def turning(self) -> list[int]:
        """The loops that have more than one turn."""
        return [loop for loop in range(len(self.holders)) if len(self.positions(loop)) > 1]


class Nest:
    """Letters that the same tables hold make one loop, and the longest loop gets the lanes."""

    def __init__(
        self, tables: Sequence[Table], sizes: Mapping[str, int], machine: Machine, dtype: DTypeLike
    ) -> None:
        self._tables, self._sizes = tables, sizes
        columns = [table.columns for table in tables]
        letters: dict[tuple[int, ...], str] = {}
        for letter in dict.fromkeys("".join(columns)):
            holders = tuple(table for table, term in enumerate(columns) if letter in term)
            letters[holders] = letters.get(holders, "") + letter
        letters = letters or {tuple(range(len(columns))): ""}
        longest = max(reversed(letters), key=lambda holders: self._size(letters[holders]))
        letters[longest] = letters.pop(longest)
        self._letters = list(letters.values())
        length = self._size(letters[longest])
        # Narrow vectors for low ranks, or the padding would dwarf the tables.
        lanes = min(machine.lanes(dtype), max(_FEWEST_LANES, 2 ** (length - 1).bit_length()))
        # Adding up a vector's lanes for every cell is slow, so where there is room it waits.
        by_lane = tuple(
            number
            for number, table in enumerate(tables)
            if number not in longest and table.rows * self._size(table.columns) <= _FEW_ENTRIES
        )
        lengths = (*map(self._size, self._letters[:-1]), rounded_up(length, lanes))
        self.loops = Loops(tuple(letters), lengths, lanes, by_lane, np.dtype(dtype))

    def _size(self, letters: str) -> int:
        return math.prod(self._sizes[letter] for letter in letters)

    def shape(self, table: int) -> tuple[int, ...]:
        """That of a padded table: its rows, then its loops."""
        lengths = (self.loops.lengths[loop] for loop in self.loops.of_table(table))
        return self._tables[table].rows, *lengths

    def shape_of_sums(self, table: int) -> tuple[int, ...]:
        by_lane = table in self.loops.summed_by_lane
        return (*self.shape(table), self.loops.lanes) if by_lane else self.shape(table)

    def padded(self, backend: Backend, table: int, values: Array) -> Array:
        """`values` has an axis for each of the table's letters, and any number for its rows."""
        padded = backend.allocate(self.shape(table), self.loops.dtype, zeroed=True)
        backend.xp.reshape(self._by_letter(table, padded), values.shape, copy=False)[...] = values
        return padded

    def unpadded(self, backend: Backend, table: int, sums: Array) -> Array:
        if table in self.loops.summed_by_lane:
            sums = backend.xp.sum(sums, axis=-1)
        return self._by_letter(table, sums)

    def _by_letter(self, table: int, padded: Array) -> Array:
        """A view without the padding, with an axis for each of the table's letters in order."""
        loops = [self._letters[loop] for loop in self.loops.of_table(table)]
        used = padded[(slice(None), *(slice(self._size(letters)) for letters in loops))]
        stored = "".join(loops)
        split = used.reshape((len(padded), *(self._sizes[letter] for letter in stored)))
        return split.transpose(
            0, *(1 + stored.index(letter) for letter in self._tables[table].columns)
        )
