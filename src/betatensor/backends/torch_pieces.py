"""Sums of listed cells by row, in a fixed order. A GPU's own scattered sums come in any order."""

from typing import NamedTuple

import torch

from .placement import Array

_LONGEST = 256  # cells; one thread adds up a piece, and one all the pieces of a row


class Pieces(NamedTuple):
    """Cells sorted by row, and cut at the start of each row and at regular intervals.

    No shape depends on a value, so a graph can hold all of this.
    """

    order: Array
    edges: Array  # each piece's first place in that order, and the number of all cells
    firsts: Array  # each row's first piece, and the number of all pieces

    @classmethod
    def of(cls, rows: Array, length: int) -> "Pieces":
        rows, order = torch.sort(rows, stable=True)
        numbers = torch.arange(length + 1, dtype=rows.dtype, device=rows.device)
        starts = torch.searchsorted(rows, numbers)
        intervals = torch.arange(0, len(rows), _LONGEST, device=rows.device)
        edges = torch.sort(torch.cat([starts, intervals])).values
        return cls(order, edges, numbers + (starts + _LONGEST - 1) // _LONGEST)


def sums_between(edges: Array, matrix: Array) -> Array:
    """The sum of the rows from each edge to the next."""
    return torch.segment_reduce(matrix, "sum", offsets=edges, unsafe=True)
