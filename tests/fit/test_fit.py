"""Using a fit: normalizing, comparing, transforming, scoring and converting it."""

import dask.array
import numpy as np
import oracle
import pytest
import tensorly as tl
import xarray as xr
from cases import MODELS, SHAPE, counts, listed, planted, positive, start_for
from oracle import host

import betatensor as bt


def test_n_starts_keeps_the_best_and_reports_all(decompose, monkeypatch):
    rng = np.random.default_rng(5)
    singles = [decompose(counts(), seed=rng).loss for _ in range(4)]
    surveys, original = [], bt.layouts.local.survey_dense
    monkeypatch.setattr(
        bt.layouts.local, "survey_dense", lambda s: surveys.append(s) or original(s)
    )
    fit = decompose(counts(), seed=5, n_starts=4)
    np.testing.assert_allclose(fit.start_losses, singles)
    assert fit.loss == pytest.approx(oracle.loss(counts(), oracle.model_of(fit), 1))
    assert (fit.loss, len(surveys)) == (min(fit.start_losses), 1)


@pytest.mark.parametrize("dead", [False, True])
def test_normalized(model, backend, dead):
    start = start_for(model, rank=3)
    start[-1][:, 0] *= not dead
    fit = getattr(bt, model)(positive(), 3, init=start, fixed=[2], max_iter=3, backend=backend)
    normal = fit.normalized()
    np.testing.assert_allclose(host(normal.reconstruct()), oracle.model_of(fit))
    np.testing.assert_allclose(oracle.model_of(normal.normalized()), oracle.model_of(fit))
    np.testing.assert_allclose([host(factor).sum(0) for factor in normal.factors], 1)
    masses = host(normal.weights) if model == "cp" else host(normal.core).sum((0, 1))
    assert np.all(np.diff(masses) < 0)
    assert (masses[-1] == 0) == dead
    resumed = getattr(bt, model)(positive(), 3, init=normal, fixed=[0], max_iter=0, backend=backend)
    assert resumed.loss == pytest.approx(fit.loss)
    np.testing.assert_array_equal(host(resumed.factors[0]), host(normal.factors[0]))


def test_other_models_have_blocks_but_no_standard_form():
    fit = bt.factorize(positive((4, 4, 3, 3)), MODELS["train"], dict.fromkeys("abc", 2), max_iter=2)
    assert (fit.core, fit.weights, len(fit.factors)) == (None, None, 4)
    with pytest.raises(ValueError, match="needs a CP or Tucker model"):
        fit.normalized()


def test_match_score():
    a = start_for("cp", rank=3)
    assert bt.match_score(a, [f[:, ::-1] * [1e-9, 5, 1e9] for f in a]) == pytest.approx(1)
    assert bt.match_score(a, [f[:, :2] for f in a]) == pytest.approx(2 / 3)
    first, second, diagonal = np.eye(2)[:, :1], np.eye(2)[:, 1:], np.ones((2, 1))
    assert bt.match_score([first, first], [first, second]) == 0
    assert bt.match_score([first, first], [diagonal, diagonal]) == pytest.approx(0.5)
    a[0][:, 1] = 0
    assert bt.match_score(a, a) == pytest.approx(1)
    with pytest.raises(ValueError, match="must be a CP model"):
        bt.match_score(a, bt.tucker(positive(), 3, max_iter=1))
    with pytest.raises(ValueError, match="shape"):
        bt.match_score(a, a[:2])


@pytest.mark.parametrize("mode", [0, -1])
@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_transform_of_the_training_data_matches_the_fit(model, backend, mode, beta, rng):
    x = rng.poisson(5 * planted((12, 10, 8), 3, rng)[0]) + 1.0
    fit = getattr(bt, model)(x, 3, beta=beta, seed=0, backend=backend).normalized()
    factors = [host(factor) for factor in fit.factors]
    factors[mode] = host(fit.transform(x, mode))
    to_tensor = tl.cp_to_tensor if model == "cp" else tl.tucker_to_tensor
    y = to_tensor((host(fit.weights if model == "cp" else fit.core), factors))
    assert oracle.loss(x, y, beta) <= fit.loss * (1 + 1e-3)


@pytest.mark.parametrize("form", ["dense", "sparse", "nan", "mask"])
def test_transform_recovers_new_slices(form, backend, rng):
    x, (a, b, c) = planted((10, 14, 9), 3, rng)
    fit = bt.cp(x[:, :10], 3, init=[a, b[:10], c], max_iter=0, backend=backend)
    new, seen = x[:, 10:], rng.random((10, 4, 9)) < 0.6
    data, options = {
        "dense": (new, {}),
        "sparse": (listed(new), {}),
        "nan": (np.where(seen, new, np.nan), {}),
        "mask": (new * seen, {"mask": seen}),
    }[form]
    np.testing.assert_allclose(host(fit.transform(data, mode=1, **options)), b[10:], rtol=1e-3)


def test_transform_and_score_take_all_zeros():
    fit = bt.cp(positive(), 2, seed=0)
    assert fit.transform(np.zeros((1, 5, 4))).max() < 1e-12 * fit.factors[0].max()
    assert fit.score(listed(np.zeros(SHAPE))) == pytest.approx(oracle.model_of(fit).mean())


def test_score(decompose):
    fit, x, mask = decompose(positive(), beta=1.5), counts(), counts(seed=7) > 1
    mask[0] = False
    expected = oracle.cell_losses(x, oracle.model_of(fit), 1.5)
    assert fit.score(listed(x)) == pytest.approx(expected.mean())
    assert fit.score(x, mask) == pytest.approx(expected[mask].mean())
    assert fit.score(x, listed(mask)) == pytest.approx(expected[mask].mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.transform(np.ones((3, 5, 5))), r"\(3, 5, 5\).*\(6, 5, 4\)"),
        (lambda fit: fit.transform(positive(), mode=3), "mode must be a mode from 0 to 2"),
        (lambda fit: fit.transform(positive(), n_starts=2), "n_starts"),
        (lambda fit: fit.score(np.ones((6, 5))), r"\(6, 5\).*\(6, 5, 4\)"),
        (lambda fit: fit.predict([[0, 5, 0]]), "5 is past the shape"),
    ],
)
def test_misuse(call, message):
    with pytest.raises(ValueError, match=message):
        call(bt.cp(positive(), 2, max_iter=1))


def test_xarray_labels_reach_the_fit_and_align_the_mask():
    labels = {"site": list("abcdef"), "year": np.arange(2001, 2006)}
    x = xr.DataArray(positive(), labels, dims=["site", "year", "band"])
    mask = (x.isel(band=0) > 0.8).transpose("year", "site")
    fit = bt.cp(x, 2, mask=mask, seed=0, max_iter=3)
    assert fit.loss == bt.cp(x.values, 2, mask=x.values[..., :1] > 0.8, seed=0, max_iter=3).loss
    frames = fit.to_frames()
    assert list(frames) == list(fit.labels) == ["site", "year", "band"]
    assert frames["site"].loc["c", 1] == fit.factors[0][2, 1]
    assert fit.transform(x.isel(year=[0, 1]), "year").shape == (2, 2)
    assert "CP of rank 2 on (site=6, year=5, band=4), beta=1" in repr(fit)


def test_to_tensorly(decompose):
    fit = decompose(positive()).normalized()
    np.testing.assert_allclose(fit.to_tensorly().to_tensor(), oracle.model_of(fit))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_tlviz_accepts_the_result():
    from tlviz import factor_tools, model_evaluation

    x = positive()
    first, second = (bt.cp(x, 2, beta=2, seed=seed, max_iter=9) for seed in (0, 1))
    assert model_evaluation.sse(first.to_tensorly(), x) == pytest.approx(2 * first.loss)
    theirs = factor_tools.factor_match_score(
        first.to_tensorly(), second.to_tensorly(), consider_weights=False
    )
    assert bt.match_score(first, second) == pytest.approx(theirs)


@pytest.mark.parametrize("form", [np.asarray, listed, dask.array.from_array])
def test_a_cell_that_the_fixed_blocks_cannot_model_does_not_steer(model, form):
    x = np.random.default_rng(0).poisson(20, (10, 8))
    x[:, 0] = 0
    fit, row = getattr(bt, model)(x, 2, beta=0.5, seed=0), x[:1].copy()
    expected = fit.transform(form(row))
    row[0, 0] = 1
    with pytest.warns(UserWarning, match="nearly zero at 1 positive cell,"):
        found = fit.transform(form(row))
    middle = np.eye(2) if fit.core is None else fit.core
    sums = [(factor @ middle @ fit.factors[1].T).sum() for factor in (found, expected)]
    assert sums[0] == pytest.approx(sums[1], rel=1e-3)
    assert sums[0] == pytest.approx(row.sum(), rel=0.02)
    x[0, 0] = 1
    with pytest.warns(UserWarning, match="nearly zero"):
        again = getattr(bt, model)(form(x), 2, beta=0.5, init=fit, fixed=1)
    assert again.loss == pytest.approx(fit.loss, rel=1e-3)


@pytest.mark.parametrize("beta", [0.5, 1, 2])
def test_slices_of_zeros_transform_to_zeros(model, beta):
    fit = getattr(bt, model)(positive(), 2, beta=beta, dtype="float32", seed=0, max_iter=5)
    np.testing.assert_array_equal(fit.transform(0 * positive()[:2], tol=0), np.zeros((2, 2)))


def test_leverages_of_a_signed_factor_with_a_negative_column():
    a, b = positive((6, 2)) * [1, -9], positive((4, 2))
    fit = bt.cp(a @ b.T, 2, beta=2, signed=0, init=[a, b], max_iter=0)
    np.testing.assert_allclose(fit.leverages(0), np.diag(a @ np.linalg.pinv(a)))
