"""A replay's large matrix products, with their rows shared out among the fit's threads."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ...threads import pool
from ..running.memory import Memory
from ..running.parallel import Calls, Split
from . import loops
from .tape import OPERANDS, Entry, Instruction

_LEAST_WORK = 2**22  # multiply-adds for each thread, since a shared product goes through Python


def threads_for(entry: Entry) -> int:
    if not isinstance(entry, Instruction) or entry.loop[0] is not loops.matrix_product:
        return 1
    work = math.prod(axis.length for axis in entry.axes)
    return max(1, min(pool.size(), work // _LEAST_WORK))


def shared(instruction: NDArray[np.int64], threads: int) -> Callable[[], float]:
    """Each part is a copy of the `instruction`, which has been checked, for some of its rows."""
    rows = int(instruction[loops.LENGTHS + loops.ROWS])
    size = loops.BLOCK_ROWS * math.ceil(rows / (loops.BLOCK_ROWS * threads))
    edges = np.array([*range(0, rows, size), rows])
    strides = instruction[loops.STRIDES :].reshape(loops.AXES, OPERANDS)[loops.ROWS]
    parts = np.tile(instruction, (len(edges) - 1, 1))
    parts[:, loops.LENGTHS + loops.ROWS] = np.diff(edges)
    parts[:, loops.ADDRESSES : loops.STRIDES] += edges[:-1, None] * strides
    memory = Memory()
    firsts = memory.by_part(parts, np.int64, instruction.shape)
    segment = loops.Segment(firsts, firsts + instruction.nbytes)
    calls = Calls(loops.play, (), segment, Split(rows, edges, len(parts)), memory)
    return lambda: calls.run(())
