"""At α = 1 and β = 2, negative cells are data like any other."""

import json

import numpy as np
import pytest
import scipy.optimize
from cases import assert_same_fit, assert_sound, listed, planted
from oracle import host, model_of

import betatensor as bt
from betatensor.cli import main


@pytest.fixture
def x(rng):
    x = planted((9, 8, 7), 2, rng)[0] + rng.normal(0, 0.4, (9, 8, 7))
    x[rng.random(x.shape) < 0.2] = 0
    x[3] = -np.abs(x[3])
    return x


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "hals", "newton"])
@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_each_method_lowers_the_true_squared_error(x, model, method, layout, backend):
    fit = getattr(bt, model)(
        x, 2, beta=2, method=method, layout=layout, backend=backend, seed=0, max_iter=60
    )
    assert_sound(fit)
    assert fit.loss == pytest.approx(np.sum((x - model_of(fit)) ** 2) / 2)
    assert model_of(fit)[3].max() < 1e-3 * x.max()


@pytest.mark.parametrize("method", ["jcomm", "bcomm", "hals", "newton"])
def test_each_method_reaches_the_nonnegative_least_squares(method, rng):
    known, x = rng.gamma(0.7, size=(30, 3)), rng.normal(0.3, 1, (30, 8))
    fit = bt.cp(x, 3, beta=2, init=[known, np.ones((8, 3))], fixed=0, method=method, tol=1e-13)
    exact = [scipy.optimize.nnls(known, column)[0] for column in x.T]
    np.testing.assert_allclose(host(fit.factors[1]), exact, atol=1e-4)


def test_sparse_data_with_gaps_gives_the_dense_fit(x, method, monkeypatch):
    monkeypatch.setattr("betatensor.layouts.building._mask_is_affordable", lambda *_: False)
    x[1, 2] = np.nan
    options = {"beta": 2, "method": method, "seed": 0, "max_iter": 8, "extrapolate": "none"}
    assert_same_fit(bt.cp(listed(x), 2, **options), bt.cp(x, 2, **options))


@pytest.mark.parametrize("shift", [0, -3])
@pytest.mark.parametrize("form", [np.asarray, listed])
def test_the_measures(x, shift, form):
    fit, x = bt.cp(x, 2, beta=2, init="nndsvd"), x + shift * (x != 0)
    squares = (x - model_of(fit)) ** 2
    assert fit.score(form(x)) == pytest.approx(squares.mean() / 2)
    assert fit.explained(form(x)) == pytest.approx(1 - squares.mean() / x.var())
    np.testing.assert_allclose(fit.slice_losses(form(x), 1), squares.sum(axis=(0, 2)) / 2)
    assert bt.beta_divergence(form(x), model_of(fit), 2) == pytest.approx(squares.sum() / 2)
    assert bt.beta_divergence(form(x), -x, 2) == pytest.approx(2 * np.sum(x**2))


def test_the_other_uses_of_data(x):
    fit = bt.cp(x, 2, beta=2, seed=0, tol=1e-12)
    np.testing.assert_allclose(fit.transform(x, tol=1e-12), fit.factors[0], atol=1e-4)
    assert not fit.transform(-np.abs(x)).any()
    assert bt.core_consistency(fit, x) > 90
    dense, sparse = (bt.select_rank(data, [1, 2], beta=2, seed=0) for data in (x, listed(x)))
    np.testing.assert_allclose(sparse.held_out_loss, dense.held_out_loss, rtol=0.01)
    pytest.importorskip("matplotlib").use("agg")
    assert "outlying" in bt.plot.slice_losses(fit, x, 0).axes[0].get_title("left")
    estimators = pytest.importorskip("betatensor.estimators")
    assert estimators.CP(2, beta=2, random_state=0).fit(x).fit_.loss == pytest.approx(
        fit.loss, 1e-4
    )


@pytest.mark.parametrize("options", [{"beta": 1}, {"beta": 2, "alpha": 0.5}, {"beta": 1.99}])
def test_other_divergences_refuse_them_with_the_remedy(x, options):
    with pytest.raises(ValueError, match=r"negative cells.*Only beta=2.*np\.maximum"):
        bt.cp(x, 2, **options)


def test_data_without_a_positive_cell_is_refused(x):
    with pytest.raises(ValueError, match="no positive cell"):
        bt.cp(-np.abs(x), 2, beta=2)


def test_the_commands(x, tmp_path, capsys):
    np.save(path := str(tmp_path / "x.npy"), x)
    main(["info", path, "--json"])
    assert json.loads(capsys.readouterr().out)["sum"] == pytest.approx(x.sum())
    main(["fit", path, "--rank", "2", "--beta", "2", "--seed", "0", "--json"])
    loss = json.loads(capsys.readouterr().out)["loss"]
    assert loss == pytest.approx(bt.cp(x, 2, beta=2, seed=0).loss)
