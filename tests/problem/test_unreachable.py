"""Cells that fixed factors cannot model are left out, by one rule in every call and measure."""

import numpy as np
import oracle
import pytest
from cases import counts, positive

import betatensor as bt

X = counts((30, 12), 6.0) + 1
KNOWN = positive((12, 2)) * (np.arange(12) >= 2)[:, None]
LEFT_OUT = "60 "  # the first two columns


@pytest.mark.parametrize("beta", [0, 0.5, 1])
def test_a_fit_and_its_measures_are_those_without_the_cells(beta, backend):
    options = {"beta": beta, "seed": 0, "fixed": [1], "backend": backend}
    expected = bt.cp(X[:, 2:], 2, init={1: KNOWN[2:]}, **options)
    with pytest.warns(UserWarning, match=LEFT_OUT):
        fit = bt.cp(X, 2, init={1: KNOWN}, **options)
    assert fit.loss == pytest.approx(expected.loss, rel=1e-5)
    for measure in (
        lambda fit, x: fit.explained(x),
        lambda fit, x: fit.score(x),
        lambda fit, x: fit.slice_losses(x, 0),
        lambda fit, x: oracle.host(fit.transform(x)),
    ):
        with pytest.warns(UserWarning, match=LEFT_OUT):
            found = measure(fit, X)
        np.testing.assert_allclose(found, measure(expected, X[:, 2:]), rtol=5e-3, atol=0.05)


def test_genes_that_were_all_zero_in_training_do_not_move_new_amounts():
    fit = bt.cp(X * (np.arange(12) >= 2), 2, seed=0)
    with pytest.warns(UserWarning, match=LEFT_OUT):
        found = fit.transform(X)
    np.testing.assert_allclose(found, fit.factors[0], atol=0.01 * found.max())


def test_each_rank_decides_for_itself():
    options = {"beta": 0.5, "init": {1: KNOWN}, "fixed": [1], "seed": 0, "n_starts": 2}
    with pytest.warns(UserWarning, match=LEFT_OUT):
        ranks = bt.ensemble(X, [2, 3], resample=None, **options)
    assert ranks[3].consensus.reconstruct()[:, :2].min() > 1
    with pytest.warns(UserWarning, match="leaves them out"):
        losses = bt.select_rank(X, [2, 3], **options).held_out_loss
    assert losses.max() < 1e3


def test_a_sample_with_no_observed_cell_gets_zeros(backend):
    x = np.vstack([X, np.full(12, np.nan)])
    with pytest.warns(UserWarning, match="No cell is observed in slice 30"):
        fit = bt.cp(x, 2, seed=0, max_iter=5, backend=backend)
    assert not fit.amounts().iloc[30].any()
    with pytest.warns(UserWarning, match="No cell is observed in slice 1"):
        assert oracle.host(fit.transform(x[29:])).any(axis=1).tolist() == [True, False]


@pytest.mark.parametrize("beta", [1, 2])
def test_the_units_of_known_columns_do_not_matter(beta):
    known, units = positive((12, 3)), np.array([1e6, 1e-3, 1e-3])
    x = (positive((30, 3), seed=5) @ known.T).astype(np.float32)
    plain, scaled = (
        bt.cp(x, 3, beta=beta, init={1: table}, fixed=[1], seed=0).amounts()
        for table in (known, known * units)
    )
    np.testing.assert_allclose(scaled, plain, rtol=0.01)


def test_a_component_that_a_penalty_removed_has_no_amount(rng):
    pytest.importorskip("sklearn")
    from betatensor.estimators import CP

    x = np.kron(np.diag([300.0, 200.0, 1.0]), np.ones((10, 5))) * rng.uniform(0.9, 1.1, (30, 15))
    features = CP(3, beta=2, l1={1: 500}, random_state=0).fit_transform(x)
    np.testing.assert_allclose(features[20:], 0, atol=1e-12)
    assert features.max() < 10
