"""Listed cells are stored by runs, in about the memory of a CSR matrix."""

import numpy as np
import pytest

pytest.importorskip("llvmlite")
from betatensor.kernels.listed.runs import CHUNK, Runs


@pytest.mark.parametrize("seed", range(20))
def test_runs_give_back_each_cell_s_rows(seed):
    rng = np.random.default_rng(seed)
    shape = rng.choice([1, 4, 30, 700], 3)
    flat = np.unique(rng.integers(shape.prod(), size=rng.choice([1, CHUNK, 5000])))
    lookups = [None, *np.unravel_index(flat, shape)]
    stored = Runs.of(lookups)
    chunks = np.repeat(np.arange(-(-len(flat) // CHUNK)), np.diff(stored.firsts.positions))
    lengths = np.diff(chunks * CHUNK + stored.stops.positions, prepend=0)
    assert lengths.min() > 0
    assert stored.rows[0] is None
    for rows, is_shared, wanted in zip(
        stored.rows[1:], stored.shared[1:], lookups[1:], strict=True
    ):
        np.testing.assert_array_equal(
            np.repeat(rows.positions, lengths if is_shared else 1), wanted
        )
