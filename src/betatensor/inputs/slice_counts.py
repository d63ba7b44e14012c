"""How many cells each slice of a mode has, at a cost that follows the cells."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

_SLICES_PER_CELL = 8  # up to here, counting into every slice is faster than sorting


@dataclasses.dataclass(frozen=True)
class SliceCounts:
    """Counts for a mode of any length. They become an array only when NumPy asks for one."""

    length: int
    base: NDArray[np.float64]  # one count for all slices, or one for each
    slices: NDArray[np.intp]  # those that differ from the base
    differences: NDArray[Any]

    @classmethod
    def of_cells(cls, indices: NDArray[np.int64], length: int, base: Any) -> "SliceCounts":
        """`base`, plus one for each index."""
        if length > _SLICES_PER_CELL * len(indices):
            return cls(length, base, *np.unique(indices, return_counts=True))
        counts = np.bincount(indices)
        slices = np.flatnonzero(counts)
        return cls(length, base, slices, counts[slices])

    @classmethod
    def where_none(cls, indices: NDArray[np.int64], length: int, count: float) -> "SliceCounts":
        """`count` for the slices that no index names, and 0 for the others."""
        named = cls.of_cells(indices, length, base=None).slices
        return cls(length, np.array([count]), named, np.full(len(named), -count))

    def __len__(self) -> int:
        return self.length

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[np.float64]:
        counts = np.full(self.length, self.base, dtype or np.float64)
        counts[self.slices] += self.differences
        return counts
