"""Which row of each table a listed cell takes, stored by runs as in a CSR matrix.

Sorted cells come in runs that share their rows of the leading tables. A loop reads those rows once
for a whole run, and looks up only the other tables for each cell.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..running.memory import Indices

CHUNK = 128  # cells, whose intermediate results stay in the first-level cache
_SHORT_RUN = 6  # at this mean length, the ends of runs cost what sharing one more table saves


class Runs(NamedTuple):
    """No run crosses the end of a chunk."""

    rows: tuple[Indices | None, ...]  # for each table; None if it has but one row
    shared: tuple[bool, ...]  # whether a table's `rows` are those of runs, rather than of cells
    stops: Indices  # of each run, counted from the start of its chunk
    firsts: Indices  # each chunk's first run, and then the number of runs

    @classmethod
    def of(cls, lookups: Sequence[NDArray[Any] | None]) -> "Runs":
        changes = {t: rows[1:] != rows[:-1] for t, rows in enumerate(lookups) if rows is not None}
        steadiest, *others = sorted(changes, key=lambda t: np.count_nonzero(changes[t]))
        is_first, shared = np.concatenate([[True], changes[steadiest]]), {steadiest}
        is_first[::CHUNK] = True
        for table in others[:-1]:
            merged = is_first[1:] | changes[table]
            if _SHORT_RUN * np.count_nonzero(merged) < len(merged):
                is_first[1:], shared = merged, shared | {table}
        starts, cells = np.flatnonzero(is_first), len(is_first)
        stops = np.append(starts[1:], cells) - starts // CHUNK * CHUNK
        return cls(
            tuple(
                None if rows is None else Indices(rows[starts] if t in shared else rows)
                for t, rows in enumerate(lookups)
            ),
            tuple(t in shared or t not in changes for t in range(len(lookups))),
            Indices(stops.astype(np.int32)),
            Indices(np.searchsorted(starts, np.arange(0, cells + CHUNK, CHUNK)).astype(np.int64)),
        )
