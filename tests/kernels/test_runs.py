"""Listed cells are stored by runs, in about the memory of a CSR matrix."""

import numpy as np
import pytest
from cases import assert_same_fit, counts, listed, need_kernels

import betatensor as bt

pytest.importorskip("llvmlite")
from betatensor.kernels.listed import ordering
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
    for t in range(1, len(lookups)):
        repeats = lengths if stored.shared[t] else 1
        np.testing.assert_array_equal(np.repeat(stored.rows[t].positions, repeats), lookups[t])


def matrix_cells(shape, count, rng):
    """Sorted rows and columns, with values and weights that tell which cell they belong to."""
    flat = np.sort(rng.choice(np.prod(shape), count, replace=False))
    return *np.unravel_index(flat, shape), flat + 0.5, flat + 0.25


def test_a_large_table_is_visited_block_by_block(rng):
    shape = 300, 8192  # whose second table has 2 MiB, and so eight blocks
    rows, columns, x, weights = matrix_cells(shape, 60_000, rng)
    expected = x[np.lexsort((x, columns // 1024))]
    ordering.order_by_blocks([rows, None, columns], [(300, 32), (1, 32), (8192, 32)], x, weights)
    np.testing.assert_array_equal(x, expected)
    np.testing.assert_array_equal(np.ravel_multi_index((rows, columns), shape) + 0.5, expected)
    np.testing.assert_array_equal(weights + 0.25, expected)


@pytest.mark.parametrize(("rank", "count"), [(8, 60_000), (32, 3000)])
def test_a_small_table_or_short_runs_keep_their_order(rank, count, rng):
    rows, columns, x, _ = matrix_cells((300, 8192), count, rng)
    ordering.order_by_blocks([rows, columns], [(300, rank), (8192, rank)], x, None)
    assert np.all(np.diff(x) > 0)


@pytest.mark.parametrize("method", ["jcomm", "newton"])
def test_blocks_give_the_same_fit_and_leave_the_data_alone(model, method, monkeypatch, rng):
    need_kernels()
    for name, value in {"CACHE_BYTES": 0, "_BLOCK_BYTES": 2**12, "_WINDOW": 5000}.items():
        monkeypatch.setattr(ordering, name, value)
    x, weights = listed(counts((30, 900))), 1 + rng.random((30, 900))
    coords, values = x.coords.copy(), x.values.copy()
    options = {"method": method, "seed": 0, "max_iter": 6, "cell_weights": weights}
    fits = [getattr(bt, model)(x, 3, fuse=fuse, **options) for fuse in (True, False)]
    assert_same_fit(*fits, rtol=1e-8)
    np.testing.assert_array_equal(x.coords, coords)
    np.testing.assert_array_equal(x.values, values)
