"""An order of listed cells in which the rows that they look up stay in the second-level cache."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

CACHE_BYTES = 2**20  # about a core's second-level cache
_BLOCK_BYTES = CACHE_BYTES // 4  # of a table; a pass also reads its partners and writes its sums
_LEAST_RUN = 12  # shorter runs cost more than the cache saves
_WINDOW = 2**18  # cells sorted at once, so that sorting takes little memory and stays in the cache


def order_by_blocks(
    lookups: Sequence[NDArray[Any] | None],
    shapes: Sequence[Sequence[int]],
    x: NDArray[Any],
    weights: NDArray[Any] | None,
) -> None:
    """Reorder the cells in place, to visit the least steady table one block of rows at a time.

    Each block cuts every run of cells once more, so short runs and small tables stay as they are.
    """
    listed = {t: rows for t, rows in enumerate(lookups) if rows is not None}
    sizes = {t: math.prod(shapes[t]) * x.itemsize for t in listed}
    if len(listed) < 2 or max(sizes.values()) <= CACHE_BYTES:
        return
    runs = {t: 1 + int(np.count_nonzero(rows[1:] != rows[:-1])) for t, rows in listed.items()}
    *_, steadier, table = sorted(runs, key=runs.__getitem__)
    blocks = min(
        sizes[table] // _BLOCK_BYTES,
        len(x) // (_LEAST_RUN * runs[steadier]),
        256,  # NumPy sorts bytes by counting
    )
    if blocks < 2:
        return
    height = math.ceil(shapes[table][0] / blocks)
    arrays = [*listed.values(), x, *([] if weights is None else [weights])]
    for first in range(0, len(x), _WINDOW):
        window = slice(first, first + _WINDOW)
        order = np.argsort((listed[table][window] // height).astype(np.uint8), kind="stable")
        for array in arrays:
            array[window] = array[window].take(order)
