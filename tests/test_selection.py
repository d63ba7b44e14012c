import dask.array
import numpy as np
import pytest
from cases import counts, listed, planted

import betatensor as bt


def noisy(noise, rank, rng, shape=(30, 25, 20)):
    y = planted(shape, rank, rng)[0]
    return rng.poisson(y) if noise == "poisson" else y * rng.gamma(10, 0.1, y.shape)


@pytest.mark.parametrize(("noise", "beta"), [("poisson", 1), ("gamma", 0)])
def test_the_planted_rank_is_found(noise, beta):
    found = []
    for case in range(10):
        rank = 3 + case % 4
        x = noisy(noise, rank, np.random.default_rng(case))
        options = {"beta": beta, "seed": case, "n_starts": 1, "dtype": "float32"}
        found.append(bt.select_rank(x, range(rank - 1, rank + 3), **options).best_rank == rank)
    assert sum(found) >= 9


@pytest.mark.parametrize("kind", ["counts", "cents", "reals", "completion"])
def test_sparse_data_stays_sparse(kind, backend, monkeypatch, rng):
    x, options = noisy("poisson", 3, rng) * {"reals": 0.37, "cents": 100}.get(kind, 1), {}
    if kind == "completion":
        options["mask"] = listed(rng.random(x.shape) < 0.5)
    monkeypatch.delattr(bt.SparseTensor, "to_dense")
    result = bt.select_rank(listed(x), [2, 3, 6], seed=0, n_starts=2, backend=backend, **options)
    assert result.best_rank == 3
    assert result.stability[1] > 0.95 > result.stability[2]
    assert np.all(np.diff(result.train_loss) < 0)


@pytest.mark.parametrize("value", [1, 0.5])
def test_a_huge_shape(value, rng):
    x = bt.SparseTensor(rng.integers(10**4, size=(200, 5)), np.full(200, value), (10**4,) * 5)
    result = bt.select_rank(x, [1, 2], n_starts=1, max_iter=3, seed=0)
    assert np.all(np.isfinite(result.held_out_loss) & (result.held_out_loss > 0))


def test_tucker_candidates_with_missing_cells(rng):
    x = noisy("poisson", 3, rng).astype(float)
    x[rng.random(x.shape) < 0.1] = np.nan
    result = bt.select_rank(x, [(1, 1, 1), (3, 3, 3), [3, 2, 3]], seed=0, n_starts=1)
    assert result.best_rank == (3, 3, 3)
    assert np.isnan(result.stability).all()
    assert "(3, 3, 3)" in next(line for line in repr(result).splitlines() if "best" in line)


def test_a_dask_array(rng):
    x = dask.array.from_array(noisy("poisson", 3, rng), chunks=(15, 25, 20))
    assert bt.select_rank(x, [1, 3], seed=0, n_starts=1, max_iter=25).best_rank == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ranks": 3}, TypeError, "ranks must list"),
        ({"ranks": []}, ValueError, "ranks is empty"),
        ({"ranks": [2, 0]}, ValueError, "rank must be"),
        ({"ranks": [(2, 2)]}, ValueError, "ranks has 2 entries"),
        ({"holdout": 1}, ValueError, "holdout must be"),
        ({"init": []}, ValueError, "option init"),
        ({"betta": 1}, TypeError, "Did you mean 'beta'"),
        ({"beta": 0}, ValueError, f"{np.sum(counts() == 0)} zero cells"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        bt.select_rank(counts(), **{"ranks": [1, 2]} | arguments)
