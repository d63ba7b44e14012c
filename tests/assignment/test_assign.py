import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.optimize
from cases import listed, peak_bytes, positive

import betatensor as bt


def mixes(rng, samples=12, total=5000):
    """Counts of three among twenty signatures for each sample, and their true amounts."""
    known, amounts = rng.dirichlet(np.full(60, 0.3), 20).T, np.zeros((samples, 20))
    for row in amounts:
        row[rng.choice(20, 3, replace=False)] = total * (0.15 + 0.55 * rng.dirichlet(np.ones(3)))
    return rng.poisson(amounts @ known.T).astype(float), known, amounts


def test_amounts_are_each_components_sum_over_a_slice(backend):
    fit = bt.cp(positive(), 3, seed=0, max_iter=5, backend=backend).normalized()
    parts = np.einsum("r,ir,jr,kr->jr", *map(oracle.host, [fit.weights, *fit.factors]))
    np.testing.assert_allclose(fit.amounts(1), parts)
    np.testing.assert_allclose(fit.amounts(1, shares=True), parts / parts.sum(1, keepdims=True))
    assert all(isinstance(name, str) for name in fit.amounts().columns)


def test_shares_are_refused_only_where_amounts_cancel():
    def fit_of(scores):
        start = [np.array(scores), positive((4, 2))]
        return bt.cp(start[0] @ start[1].T, 2, beta=2, signed=0, init=start, max_iter=0)

    shares = fit_of([[1.0, 0.5], [2, 1], [1, 3]]).amounts(shares=True)
    np.testing.assert_allclose(shares.sum(axis=1), 1)
    signed = fit_of([[1.0, -0.9], [2, 1], [1, 3]])
    assert signed.amounts().iloc[0, 1] < 0
    with pytest.raises(ValueError, match="negative ones, which cancel"):
        signed.amounts(shares=True)


def test_shares_can_be_saved_in_an_anndata(tmp_path):
    anndata = pytest.importorskip("anndata")
    cells = anndata.AnnData(
        positive((8, 5)), pd.DataFrame(index=pd.Index(list("abcdefgh"), name="cell"))
    )
    cells.obsm["nmf"] = bt.cp(cells, 2, seed=0).amounts("obs", shares=True)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    np.testing.assert_allclose(
        anndata.read_h5ad(tmp_path / "cells.h5ad").obsm["nmf"].sum(axis=1), 1
    )


def test_tucker_has_no_amounts():
    with pytest.raises(ValueError, match="CP"):
        bt.tucker(positive(), 2, max_iter=1).amounts()


def test_planted_components_are_found_and_all_others_are_zero(rng, backend):
    x, known, amounts = mixes(rng)
    found = bt.assign(x, {1: known}, backend=backend).amounts().to_numpy()
    np.testing.assert_array_equal(found > 0, amounts > 0)
    np.testing.assert_allclose(found, amounts, rtol=0.15)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # from an older SLSQP
@pytest.mark.parametrize("beta", [0, 0.5, 1, 1.5, 2])
def test_kept_amounts_are_a_general_optimisers_and_each_is_needed(beta, rng):
    x, known, _ = mixes(rng, samples=2)
    x, known = x + 1, known + 1e-3
    weights = positive(x.shape) * (rng.random(x.shape) > 0.1)
    fit = bt.assign(np.where(weights > 0, x, np.nan), {1: known}, beta=beta, cell_weights=weights)

    def least_loss(row, columns):
        def loss(logs):
            return oracle.loss(x[row], columns @ np.exp(logs), beta, weights[row])

        start = np.log(x[row].sum() / columns.sum(axis=0) / columns.shape[1])
        return scipy.optimize.minimize(
            loss, start, method="SLSQP", tol=1e-12, bounds=[(-9, 12)]
        ).fun

    for row, amounts in enumerate(fit.factors[0]):
        kept = np.flatnonzero(amounts)
        loss = oracle.loss(x[row], known @ amounts, beta, weights[row])
        assert loss <= least_loss(row, known[:, kept]) * (1 + 1e-6)
        needed = 0.01 * least_loss(row, np.ones((60, 1)))
        assert all(least_loss(row, known[:, kept[kept != k]]) > loss + needed for k in kept)


def test_a_sample_depends_on_no_other_nor_on_its_container(rng):
    x, known, _ = mixes(rng, total=300)
    x[3] = 0
    together = bt.assign(x, {1: known}).factors[0]
    assert not together[3].any()
    np.testing.assert_allclose(bt.assign(x[5:7], {1: known}).factors[0], together[5:7], 1e-6)
    np.testing.assert_allclose(bt.assign(listed(x), {1: known}).factors[0], together, 1e-6)
    np.testing.assert_allclose(bt.assign(x.T, {0: known}).factors[1], together, 1e-6)


def test_a_tensor_takes_a_table_for_each_other_mode(rng):
    tables = {0: rng.gamma(0.5, size=(9, 4)), 2: rng.gamma(0.5, size=(8, 4))}
    amounts = np.array([[2.0, 0, 0, 1], [0, 3, 0, 0]])
    x = np.einsum("ir,jr,kr->ijk", tables[0], amounts, tables[2])
    np.testing.assert_allclose(bt.assign(x, tables, beta=2).factors[1], amounts, rtol=1e-5)


def test_memory_does_not_grow_with_the_samples(rng, monkeypatch):
    monkeypatch.setattr("betatensor.assignment.fitting._ENTRIES_PER_BATCH", 2**15)
    x, known, _ = mixes(rng, samples=240)
    bt.assign(x[:2], {1: known})
    few, many = (peak_bytes(lambda n=n: bt.assign(x[:n], {1: known})) for n in (60, 240))
    assert many < 1.5 * few


@pytest.mark.parametrize(
    ("known", "options", "error", "cause"),
    [
        (np.ones((5, 2)), {}, TypeError, "dict of tables"),
        ({1: np.ones((5, 2))}, {}, ValueError, "every mode"),
        ({1: np.ones((5, 2)), 2: np.ones((4, 2))}, {"min_explained": 1}, ValueError, "min_expl"),
        ({1: np.ones((5, 2)), 2: np.ones((4, 2))}, {"n_starts": 2}, ValueError, "n_starts"),
    ],
)
def test_bad_arguments(known, options, error, cause):
    with pytest.raises(error, match=cause):
        bt.assign(positive(), known, **options)
