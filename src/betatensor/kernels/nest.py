"""How the rows that one cell takes from some tables are contracted, and how tables are padded."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .machine import Machine
from .memory import aligned_zeros, rounded_up

_FEWEST_LANES = 4


class Loops(NamedTuple):
    """All that a kernel's code depends on. The last loop runs along the lanes of a vector."""

    holders: tuple[tuple[int, ...], ...]  # for each loop, the tables that vary with it
    lanes: int
    one_vector: bool  # whether the last loop has a single turn
    dtype: np.dtype[Any]

    def of_table(self, table: int) -> list[int]:
        return [loop for loop, tables in enumerate(self.holders) if table in tables]


class Nest:
    """Letters that the same tables hold make one loop, and the longest loop gets the lanes."""

    def __init__(
        self, columns: Sequence[str], sizes: Mapping[str, int], machine: Machine, dtype: DTypeLike
    ) -> None:
        self._columns, self._sizes = columns, sizes
        letters: dict[tuple[int, ...], str] = {}
        for letter in dict.fromkeys("".join(columns)):
            holders = tuple(table for table, own in enumerate(columns) if letter in own)
            letters[holders] = letters.get(holders, "") + letter
        letters = letters or {tuple(range(len(columns))): ""}
        longest = max(reversed(letters), key=lambda holders: self._size(letters[holders]))
        letters[longest] = letters.pop(longest)
        self._letters = list(letters.values())
        length = self._size(letters[longest])
        # Narrow vectors for low ranks, or the padding would dwarf the tables.
        lanes = min(machine.lanes(dtype), max(_FEWEST_LANES, 2 ** (length - 1).bit_length()))
        self.loops = Loops(tuple(letters), lanes, length <= lanes, np.dtype(dtype))
        self.lengths = (*map(self._size, self._letters[:-1]), rounded_up(length, lanes))

    def _size(self, letters: str) -> int:
        return math.prod(self._sizes[letter] for letter in letters)

    def shape(self, table: int, rows: int) -> tuple[int, ...]:
        """That of a padded table: its rows, then its loops."""
        return rows, *(self.lengths[loop] for loop in self.loops.of_table(table))

    def zeros(self, table: int, rows: int) -> NDArray[Any]:
        return aligned_zeros(self.shape(table, rows), self.loops.dtype)

    def padded(self, table: int, matrix: NDArray[Any]) -> NDArray[Any]:
        padded = self.zeros(table, len(matrix))
        view = self._by_letter(table, padded)
        view[...] = matrix.reshape(view.shape)
        return padded

    def unpadded(self, table: int, padded: NDArray[Any]) -> NDArray[Any]:
        return self._by_letter(table, padded).reshape(len(padded), -1)

    def _by_letter(self, table: int, padded: NDArray[Any]) -> NDArray[Any]:
        """A view without the padding, with an axis for each of the table's letters in order."""
        loops = [self._letters[loop] for loop in self.loops.of_table(table)]
        used = padded[(slice(None), *(slice(self._size(letters)) for letters in loops))]
        stored = "".join(loops)
        split = used.reshape(len(padded), *(self._sizes[letter] for letter in stored))
        return split.transpose(0, *(1 + stored.index(letter) for letter in self._columns[table]))
