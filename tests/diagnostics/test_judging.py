"""slice_losses, explained and core_consistency."""

import numpy as np
import oracle
import pytest
from cases import MODELS, counts, listed, peak_bytes, planted, positive, random_problem
from scipy.optimize import minimize_scalar

import betatensor as bt

HOLED = np.where(counts(seed=8) > 1, np.nan, counts())
DATA = {
    "dense": (counts(), {}),
    "sparse": (listed(counts()), {}),
    "sparse with NaN": (listed(HOLED), {}),
    "masked and weighted": (counts(), {"mask": counts(seed=5) < 2, "cell_weights": positive((4,))}),
    "listed mask": (counts(), {"mask": listed(counts(seed=5))}),
}


def cells_of(x, mask=1, cell_weights=1):
    x, mask = (a.to_dense() if isinstance(a, bt.SparseTensor) else a for a in (x, mask))
    return np.nan_to_num(x), ~np.isnan(x) * (mask != 0) * cell_weights


@pytest.mark.parametrize("kind", DATA)
@pytest.mark.parametrize(
    ("alpha", "beta", "floor"), [(1, 1, 0), (1, 2, 0), (1, 0.5, 0), (0.5, 1, 0), (1, 0, 0.2)]
)
def test_slices_and_the_share_explained(model, kind, alpha, beta, floor):
    data, selectors = DATA[kind]
    options = {"alpha": alpha, "beta": beta, "floor": floor or None, "seed": 0, "max_iter": 5}
    fit = getattr(bt, model)(data, 2, **options, **selectors)
    x, weights = cells_of(data, **selectors)

    def losses(y):
        return weights * oracle.alpha_cell_losses(np.maximum(x, floor), y, alpha, beta)

    for mode in range(3):
        expected = oracle.unfold(losses(oracle.model_of(fit)), mode).sum(axis=1)
        np.testing.assert_allclose(fit.slice_losses(data, mode, **selectors), expected, rtol=1e-9)
    constant = minimize_scalar(lambda c: losses(c).sum(), bounds=(1e-3, 5), options={"xatol": 1e-9})
    assert fit.explained(data, **selectors) == pytest.approx(1 - fit.loss / constant.fun)


@pytest.mark.parametrize("name", MODELS)
def test_slices_of_any_model(name, rng):
    x, sizes, start = random_problem(MODELS[name], rng)
    fit = bt.factorize(x, MODELS[name], sizes, init=start, beta=1.5, max_iter=1)
    expected = oracle.cell_losses(x, oracle.model_of(fit), 1.5)
    np.testing.assert_allclose(fit.slice_losses(x, -1), oracle.unfold(expected, -1).sum(axis=1))


def test_every_backend_judges_alike(backend):
    x = (counts() * 1e12).astype(np.float32)
    fit, plain = (bt.cp(x, 2, beta=2, seed=0, max_iter=4, backend=b) for b in (backend, "numpy"))
    np.testing.assert_allclose(fit.slice_losses(x, 1), plain.slice_losses(x, 1), rtol=1e-3)
    assert fit.explained(x) == pytest.approx(1 - fit.loss / (x.size * x.var(dtype=float) / 2), 1e-4)
    assert bt.core_consistency(fit, x) == pytest.approx(bt.core_consistency(plain, x), abs=0.1)


def test_a_slice_that_the_model_leaves_at_zero_has_its_loss():
    x, factors = positive((4, 3)), [np.eye(4, 2), np.ones((3, 2))]
    fit = bt.cp(x, 2, beta=2, init=factors, fixed=[0, 1], max_iter=0)
    np.testing.assert_allclose(fit.slice_losses(x, 0)[2:], np.sum(x[2:] ** 2, axis=1) / 2)


def test_constant_data_has_no_share_to_explain():
    fit = bt.cp(positive(), 2, seed=0, max_iter=2)
    assert np.isnan(fit.explained(np.full(fit.shape, 0.3)))
    assert np.isnan(fit.explained(np.zeros(fit.shape)))


@pytest.mark.parametrize("rank", [2, 3, 5])
def test_core_consistency_agrees_with_tlviz(rank, rng):
    theirs = pytest.importorskip("tlviz").model_evaluation.core_consistency
    x = planted((9, 8, 7), 3, rng)[0] * rng.uniform(0.9, 1.1, (9, 8, 7)) * 1e6
    fit = bt.cp(x, rank, beta=2, seed=0)
    standard = fit.normalized().weights, fit.normalized().factors
    expected = theirs(standard, x)
    scales = rng.uniform(0.01, 100, rank)
    first, second, third = fit.factors
    rescaled = bt.cp(x, rank, beta=2, init=[first * scales, second / scales, third], max_iter=0)
    for form in (fit, rescaled):
        assert bt.core_consistency(form, x) == pytest.approx(expected, rel=1e-6)
        assert bt.core_consistency(form, listed(x)) == pytest.approx(expected, rel=1e-6)
    assert (bt.core_consistency(fit, x) > 90) == (rank <= 3)

    seen = rng.random(x.shape) < 0.8
    expected = theirs(standard, np.where(seen, x, fit.reconstruct()))
    assert bt.core_consistency(fit, x, seen) == pytest.approx(expected, rel=1e-6)
    assert bt.core_consistency(fit, x, listed(seen)) == pytest.approx(expected, rel=1e-6)


def test_sparse_data_with_holes_is_never_made_dense(rng):
    coords = np.unique(rng.integers(12, size=(600, 3)), axis=0)
    values = np.where(rng.random(len(coords)) < 0.1, np.nan, rng.random(len(coords)) + 1)
    small, vast = (bt.SparseTensor(coords, values, (n, n, n)) for n in (12, 5000))
    fit = bt.cp(small, 2, beta=2, seed=0, max_iter=10)
    padded = [np.pad(factor, [(0, 4988), (0, 0)]) for factor in fit.factors]
    same = bt.cp(vast, 2, beta=2, init=padded, fixed=[0, 1, 2], max_iter=0)

    def judge():
        assert bt.core_consistency(same, vast) == pytest.approx(bt.core_consistency(fit, small))
        np.testing.assert_allclose(same.slice_losses(vast, 2)[:12], fit.slice_losses(small, 2))
        assert same.explained(vast) == pytest.approx(1 - 2 * fit.loss / np.nansum(values**2))

    assert peak_bytes(judge) < 10**7


def test_chunked_and_labelled_data_is_judged_alike():
    xarray, x = pytest.importorskip("xarray"), counts()
    pytest.importorskip("dask.array")
    labelled = xarray.DataArray(x, dims=("a", "b", "c"), coords={"b": list("vwxyz")})
    fit = bt.cp(labelled, 2, seed=0, max_iter=5)
    other = labelled.isel(b=[4, 2, 0, 1, 3]).transpose("c", "a", "b").chunk({"a": 2})
    np.testing.assert_allclose(fit.slice_losses(other, "b"), fit.slice_losses(x, 1))
    assert fit.explained(other) == pytest.approx(fit.explained(x))
    assert bt.core_consistency(fit, other) == pytest.approx(bt.core_consistency(fit, x))


def test_select_rank_gives_the_core_consistency_at_beta_2(rng):
    x = planted((12, 11, 10), 2, rng)[0] * rng.uniform(0.9, 1.1, (12, 11, 10))
    found = bt.select_rank(x, [1, 2, 4], beta=2, seed=0, n_starts=1)
    assert found.core_consistency[0] == pytest.approx(100)
    assert found.core_consistency[1] > 95 > found.core_consistency[2]
    assert "core consistency" in repr(found)
    assert "core" not in repr(bt.select_rank(x, [1], seed=0, n_starts=1, max_iter=2))


def test_dead_components_take_no_part_in_core_consistency():
    fit = bt.cp(positive(), 2, beta=2, seed=0)
    padded = [np.pad(factor, [(0, 0), (0, 1)]) for factor in fit.factors]
    wider = bt.cp(positive(), 3, beta=2, init=padded, max_iter=0)
    expected = bt.core_consistency(fit, positive())
    assert bt.core_consistency(wider, positive()) == pytest.approx(expected)


def test_the_share_explained_at_any_scale():
    shares = [
        bt.cp(positive() * scale, 2, beta=2, seed=0, max_iter=5).explained(positive() * scale)
        for scale in (1, 2.0**-570)
    ]
    assert shares[1] == pytest.approx(shares[0], rel=1e-3)


def test_core_consistency_needs_a_cp_fit():
    with pytest.raises(ValueError, match="needs a CP model"):
        bt.core_consistency(bt.tucker(positive(), 2, max_iter=0), positive())
    with pytest.raises(TypeError, match="fit must be a Fit, not ndarray"):
        bt.core_consistency(positive(), bt.cp(positive(), 2, max_iter=0))


@pytest.mark.parametrize("length", [3, 6])
def test_core_consistency_is_nan_where_many_cores_fit_alike(length, rng):
    factors = [rng.gamma(0.7, 1, (n, 4)) for n in (length, 20, 20)]
    factors[0] *= [10, 3, 1, 0.3]

    def consistency():
        x = np.einsum("ir,jr,kr->ijk", *factors)
        return bt.core_consistency(bt.cp(x, 4, beta=2, init=factors, max_iter=0), x)

    assert consistency() == pytest.approx(100 if length > 4 else np.nan, nan_ok=True)
    factors[1][:, 0] = factors[1][:, 1]
    assert np.isnan(consistency())


def test_core_consistency_is_nan_where_most_cells_are_missing(rng):
    x = planted((12, 11, 10), 2, rng)[0]
    fit, seen = bt.cp(x, 2, beta=2, seed=0), rng.random(x.shape) < 0.3
    assert np.isnan(bt.core_consistency(fit, x, seen))
    assert np.isnan(bt.core_consistency(fit, x, listed(seen)))
    assert np.isnan(bt.select_rank(x, [2], beta=2, mask=seen, seed=0).core_consistency[0])


def outlying_names(fit, x):
    plt = pytest.importorskip("matplotlib.pyplot")
    figure = bt.plot.slice_losses(fit, x, 0)
    plt.close(figure)
    return [text.get_text() for text in figure.axes[1].texts]


@pytest.mark.parametrize("spike", [1e3, 1e6])
def test_a_slice_that_took_a_component_is_named_by_its_leverage(model, spike, rng):
    x = np.maximum(rng.normal(planted((40, 15, 14), 3, rng)[0], 0.05), 0)
    x[20] *= 100  # large, but like the others
    fit = getattr(bt, model)(x, 3, beta=2, seed=0, max_iter=200)
    assert fit.leverages(0)[20] > 0.95
    assert not any("leverage" in name for name in outlying_names(fit, x))
    x[20] /= 100
    x[7, 3, 4] = spike
    fit = getattr(bt, model)(x, 4, beta=2, seed=0, max_iter=200)
    assert "7  (leverage 1.00)" in outlying_names(fit, x)


def test_dead_components_and_unobserved_slices_give_no_leverage(rng):
    x, factors = planted((40, 15, 14), 2, rng)
    factors = [np.pad(factor, [(0, 0), (0, 2)], constant_values=1e-9) for factor in factors]
    factors[0][:, 2:] = 0
    factors[0][5, 2], factors[0][9, 3], x[9] = 1, 1e20, np.nan
    fit = bt.cp(np.nan_to_num(x), 4, beta=2, init=factors, fixed=[0, 1, 2], max_iter=0)
    assert fit.leverages(0)[[5, 9]].min() > 0.99
    assert not any("leverage" in name for name in outlying_names(fit, x))
