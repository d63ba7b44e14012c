"""Results must not depend on tiles, cuts, tables or threads."""

import itertools

import numpy as np
import oracle
import pytest
from cases import MODELS, assert_blocks, peak_bytes, random_problem

import betatensor as bt
from betatensor.backends import backend_class
from betatensor.layouts import building
from betatensor.model import Model
from betatensor.model.cut import possible_cuts
from betatensor.model.sampling import Sampling


def check_one_iteration(x, subscripts, sizes, start, beta, **options):
    weights = options.get("mask", 1.0)
    options |= {"init": start, "beta": beta, "max_iter": 1, "extrapolate": "none"}
    fit = bt.factorize(x, subscripts, sizes, **options)
    assert_blocks(fit, oracle.joint_sweeps(x, subscripts, start, beta, weights=weights))
    expected = [
        oracle.loss(x, np.einsum(subscripts, *b), beta, weights)
        for b in (start, map(oracle.host, fit.blocks))
    ]
    np.testing.assert_allclose(fit.history.loss, expected, rtol=1e-11)


@pytest.mark.parametrize("tile", [(1, 1), (2, 7), (7, 2), (4, 100), (100, 4)])
@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_any_tile_size(tile, beta, backend, monkeypatch, rng):
    monkeypatch.setattr(building, "tile_shape", lambda cut, cells: tile)
    x, sizes, start = random_problem(MODELS["cp"], rng)
    check_one_iteration(x, MODELS["cp"], sizes, start, beta, backend=backend, threads=2)


@pytest.mark.parametrize("name", ["cp", "tucker", "train", "two cores"])
def test_any_cut_with_a_mask_that_broadcasts(name, backend, monkeypatch, rng):
    x, sizes, start = random_problem(MODELS[name], rng)
    mask = np.ones([n if mode % 2 == 0 else 1 for mode, n in enumerate(x.shape)], bool)
    mask.flat[1] = x.ndim == 2
    monkeypatch.setattr(building, "tile_shape", lambda cut, cells: (2, 3))
    cuts = possible_cuts(Model.parse(MODELS[name], x.shape, sizes))
    assert len(cuts) > 1
    for cut in cuts:
        monkeypatch.setattr(building, "plan_cut", lambda *_, cut=cut: cut)
        check_one_iteration(x, MODELS[name], sizes, start, 1.5, backend=backend, mask=mask)


@pytest.mark.parametrize("name", ["cp", "tucker", "ring"])
def test_any_tables_and_chunks_of_listed_cells(name, backend, monkeypatch, rng):
    x, sizes, start = random_problem(MODELS[name], rng)
    x.flat[::7] = 0
    model, count = Model.parse(MODELS[name], x.shape, sizes), len(start)
    monkeypatch.setattr(backend_class(backend), "tile_cells", 11)
    for breaks in itertools.product([False, True], repeat=count - 1):
        runs = np.split(np.arange(count), np.flatnonzero(breaks) + 1)
        plan = Sampling.of(model, [tuple(run.tolist()) for run in runs])
        if sum(bool(table.rows) for table in plan.tables) > 1:
            monkeypatch.setattr(building, "plan_sampling", lambda *_, plan=plan: plan)
            beta = 1 + sum(breaks) % 2
            check_one_iteration(
                x, MODELS[name], sizes, start, beta, backend=backend, layout="sparse"
            )


@pytest.mark.parametrize(("ranks", "share"), [(10, 0.5), ((10, 9, 8, 7), 1.0)])
def test_memory_stays_below_the_datas_size(ranks, share, method, rng):
    x = rng.random((80, 70, 60, 50), dtype=np.float32)
    decompose = bt.cp if ranks == 10 else bt.tucker
    peak = peak_bytes(lambda: decompose(x, ranks, beta=1.5, method=method, max_iter=2, threads=1))
    assert peak < share * x.nbytes
