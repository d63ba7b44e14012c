import json

import numpy as np
import pandas as pd
import pytest
from cases import assert_blocks, counts

import betatensor as bt


@pytest.fixture
def catalogue(run, rng):
    """Samples that each hold the second and the fourth of five signatures."""
    kinds = pd.Index([f"kind {n}" for n in range(30)], name="kind")
    known = pd.DataFrame(rng.dirichlet(np.full(30, 0.3), 5).T, kinds, list("ABCDE"))
    means = known[["B", "D"]].to_numpy() @ (50 + 3000 * rng.beta(0.3, 0.3, (2, 24)))
    x = pd.DataFrame(rng.poisson(means), kinds, [f"s{n}" for n in range(24)])
    known[::-1].to_csv("known.csv")
    x.to_csv("x.csv")
    return x, known


def test_assign_prints_and_saves_the_librarys_amounts(run, catalogue):
    x, known = catalogue
    expected = bt.assign(x, {0: known}).amounts(1)
    printed = json.loads(run("assign x.csv --known 0=known.csv --json")[1])
    np.testing.assert_allclose(printed["amounts"], expected, atol=1e-6)
    for _ in range(2):
        assert run("assign x.csv --known 0=known.csv -o amounts.csv")[0] == 0
    saved = pd.read_csv("amounts.csv", index_col=0)
    assert (list(saved.index), list(saved.columns)) == (list(x.columns), list("ABCDE"))
    np.testing.assert_allclose(saved, expected, atol=1e-6)


def test_export_writes_amounts_that_add_up_to_the_samples(run, catalogue):
    run("fit x.csv --rank 2 --seed 0 -o f.npz")
    assert run("export f.npz out --amounts 1")[0] == 0
    amounts = pd.read_csv("out/amounts.csv", index_col=0)
    np.testing.assert_allclose(amounts.sum(axis=1), catalogue[0].sum(), rtol=1e-3)


def test_one_command_names_the_stable_signatures(run, catalogue):
    line = "ensemble x.csv --ranks 2 --mode 1 --n-starts 4 --seed 0 --match 0=known.csv --json"
    matches = json.loads(run(line)[1])["matches"]
    assert sorted(match["closest"] for match in matches) == ["B", "D"]
    assert min(match["cosine"] for match in matches) > 0.98


def test_shapes_are_flags(run):
    flags = "--signed 0 --unimodal 1 --simplex 2 --smooth 1=0.5 --huber 2"
    assert run(f"fit x.npy --rank 2 --beta 2 --seed 0 --max-iter 5 {flags} -o f.npz")[0] == 0
    shapes = {"signed": 0, "unimodal": 1, "simplex": 2, "smooth": {1: 0.5}, "huber": 2}
    expected = bt.cp(counts(), 2, beta=2, seed=0, max_iter=5, **shapes)
    assert_blocks(bt.load("f.npz"), expected.blocks)
