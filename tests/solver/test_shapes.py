"""Shapes of components and Huber's loss, against other ways to the same minimum."""

import itertools
from types import SimpleNamespace

import numpy as np
import oracle
import pytest
import scipy.optimize
from cases import assert_same_fit, counts, listed, positive

import betatensor as bt

SHAPES = {
    "signed": {"signed": 0, "beta": 2},
    "unimodal": {"unimodal": [0, 1]},
    "smooth": {"smooth": {0: 2.0}},
    "simplex": {"simplex": 0},
    "smooth and unimodal": {"unimodal": 0, "smooth": {0: 2.0}, "beta": 2},
    "smooth on a simplex": {"simplex": 0, "smooth": {0: 2.0}, "beta": 0.5},
    "huber": {"huber": 0.5, "beta": 2},
}
SETTINGS = {
    "plain": (counts(mean=2.0), {}),
    "sparse": (listed(counts()), {"layout": "sparse"}),
    "gaps": (positive(), {"mask": counts(seed=7) < 2, "cell_weights": positive((6, 1, 4))}),
    "penalties": (positive(), {"ridge": {1: 0.1}, "l1": {2: 0.1}}),
    "known": (positive(), {"init": {2: positive((4, 1))}, "fixed": [2]}),
}
CLOSELY = {"tol": 1e-13, "max_iter": 2000, "seed": 0}


def has_one_peak(column):
    signs = np.sign(np.diff(column))
    return (np.diff(signs[signs != 0]) <= 0).all()


def assert_in_shape(fit, shape):
    for k, factor in enumerate(map(oracle.host, fit.factors)):
        if k in np.ravel(shape.get("unimodal", ())):
            assert all(map(has_one_peak, factor.T))
        if k == shape.get("simplex"):
            np.testing.assert_allclose(factor.sum(axis=1), 1, rtol=1e-12)
        assert k == shape.get("signed") or factor.min() >= 0


def huber_loss(x, y, weights, c):
    r = np.sqrt(weights) * np.abs(x - y)
    return np.sum(np.where(r <= c, r**2 / 2, c * r - c**2 / 2))


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("shape", SHAPES)
def test_a_fit_has_its_shape_and_never_rises(shape, setting, backend):
    x, options = SETTINGS[setting]
    options = options | SHAPES[shape] | {"seed": 0, "max_iter": 12}
    fit = bt.cp(x, 2, backend=backend, **options)
    for form in (fit, fit.normalized()):
        assert_in_shape(form, SHAPES[shape])
    objectives = fit.history.objective
    assert (np.diff(objectives) <= 1e-10 * objectives[0]).all()
    assert objectives[-1] < objectives[0]
    assert_same_fit(fit, bt.cp(x, 2, **options | {"layout": "dense", "fuse": False}), rtol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_a_unimodal_column_is_the_best_of_all_peaks(seed):
    x, weights = positive((12, 1), seed), positive((12, 1), seed + 9)
    options = {"init": {1: np.ones((1, 1))}, "fixed": [1], "beta": 2, "cell_weights": weights}
    fit = bt.cp(x, 1, unimodal=0, **options, **CLOSELY)

    def loss_with_a_split_at(split):
        sides = [(slice(split), True), (slice(split, None), False)]
        levels = [
            scipy.optimize.isotonic_regression(x[at, 0], weights=weights[at, 0], increasing=up).x
            for at, up in sides
        ]
        return oracle.loss(x, np.concatenate(levels)[:, None], 2, weights)

    assert fit.loss == pytest.approx(min(map(loss_with_a_split_at, range(1, 12))), rel=1e-8)


@pytest.mark.parametrize("strength", [0.1, 30.0])
def test_smoothness_is_whittakers(strength):
    x, partner = 5 + positive((25, 1)), np.ones((1, 1))
    fit = bt.cp(x, 1, beta=2, smooth={0: strength}, init={1: partner}, fixed=[1], **CLOSELY)
    bends = np.diff(np.eye(25), 2, axis=0)
    smoothed = np.linalg.solve(np.eye(25) + strength * bends.T @ bends, x)
    np.testing.assert_allclose(fit.factors[0], smoothed, rtol=1e-7)


def test_its_strength_is_the_same_beside_a_free_factor():
    x, partner = 5 + positive((25, 1)), np.array([[0.6], [0.8]])
    options = {"beta": 2, "smooth": {0: 3.0}, **CLOSELY}
    alone = bt.cp(x, 1, init={1: np.ones((1, 1))}, fixed=[1], **options)
    free = bt.cp(x @ partner.T, 1, **options)
    np.testing.assert_allclose(free.reconstruct(), alone.reconstruct() @ partner.T, rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "strength"), [("float32", 1e8), ("float32", 1e10), ("float64", 1e13)]
)
def test_a_great_strength_gives_the_best_straight_line(dtype, strength):
    x = 1 + positive((6, 30)) * np.linspace(1, 3, 30)
    fit = bt.cp(x, 1, beta=2, smooth={1: strength}, dtype=dtype, n_starts=1, seed=0)
    lines = np.linalg.qr(np.vander(np.arange(30), 2))[0]
    least = (np.sum(x**2) - np.linalg.norm(x @ lines, 2) ** 2) / 2
    assert fit.loss == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize("beta", [0, 0.5, 1, 2])
def test_rows_on_a_simplex_are_a_general_optimisers(beta):
    x, known = positive((4, 9)), positive((9, 3), seed=4)
    fit = bt.cp(x, 3, beta=beta, simplex=0, init={1: known}, fixed=[1], **CLOSELY)
    for row, found in zip(x, fit.factors[0], strict=True):
        best = scipy.optimize.minimize(
            lambda z, row=row: oracle.loss(row, known @ z, beta),
            np.full(3, 1 / 3),
            bounds=[(0, 1)],
            constraints={"type": "eq", "fun": lambda z: z.sum() - 1},
            tol=1e-13,
        )
        np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_signed_factors_reach_the_truncated_svd(rng):
    x = rng.normal(size=(12, 9))
    fit = bt.cp(x, 2, beta=2, signed=[0, 1], **CLOSELY)
    assert fit.loss == pytest.approx(np.sum(np.linalg.svd(x)[1][2:] ** 2) / 2, rel=1e-7)


@pytest.mark.parametrize("scale", [1.0, 1e12])
@pytest.mark.parametrize("fuse", [False, None])
def test_hubers_loss_is_a_general_optimisers_at_any_scale(scale, fuse):
    known, weights = positive((30, 2)), positive((1, 30), seed=6)
    x = np.array([[2.0, 3.0]]) @ known.T + positive((1, 30), seed=5) ** 2
    options = {"init": {1: known}, "fixed": [1], "cell_weights": weights, "fuse": fuse}
    fit = bt.cp(scale * x, 2, beta=2, huber=scale * 1.5, **options, **CLOSELY)
    best = scipy.optimize.minimize(lambda z: huber_loss(x, known @ z, weights, 1.5), [2, 3])
    np.testing.assert_allclose(fit.factors[0][0] / scale, best.x, rtol=1e-4)
    assert fit.loss / scale**2 == pytest.approx(best.fun)


def test_a_search_recovers_overlapping_peaks(rng):
    peaks = np.exp(-((np.arange(40)[:, None] - [12, 18, 26]) ** 2) / 30)
    x = np.einsum("ir,jr,kr->ijk", peaks, *rng.gamma(1, size=(2, 8, 3)))
    fit = bt.cp(x + 0.02 * rng.normal(size=x.shape), 3, beta=2, unimodal=0, seed=0)
    assert_in_shape(fit, {"unimodal": 0})
    assert bt.match(fit, {0: peaks}).scores.min() > 0.999


@pytest.mark.parametrize("shape", SHAPES)
def test_a_saved_fit_remembers_its_shape(shape, tmp_path):
    fit = bt.cp(positive(), 2, seed=0, max_iter=20, **SHAPES[shape])
    fit.save(tmp_path / "fit.npz")
    new = positive(seed=8)
    found, expected = (each.transform(new, seed=0) for each in (bt.load(tmp_path / "fit.npz"), fit))
    np.testing.assert_allclose(found, expected)
    assert_in_shape(SimpleNamespace(factors=[found]), SHAPES[shape])
    assert (found.min() < 0) == (shape == "signed")


def test_a_score_is_hubers():
    fit = bt.cp(positive(), 2, beta=2, huber=0.5, seed=0, max_iter=5)
    expected = huber_loss(positive(seed=8), oracle.model_of(fit), 1.0, 0.5)
    assert fit.score(positive(seed=8)) == pytest.approx(expected / 120)


@pytest.mark.parametrize("shape", SHAPES)
def test_many_fits_and_estimators_take_shapes(shape):
    options = {"seed": 0, "max_iter": 8, "n_starts": 2, **SHAPES[shape]}
    fits = bt.ensemble(positive(), 2, mode=2, resample=None, **options)[2]
    for fit in itertools.chain([fits.consensus], fits.fits):
        assert_in_shape(fit, SHAPES[shape])
    assert np.isfinite(bt.select_rank(positive(), [1, 2], **options).held_out_loss).all()
    pytest.importorskip("sklearn")
    from betatensor.estimators import CP

    assert_in_shape(CP(2, max_iter=8, **SHAPES[shape]).fit(positive()).fit_, SHAPES[shape])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"signed": 0}, "least squares|beta=2"),
        ({"huber": 1}, "least squares|beta=2"),
        ({"huber": 0, "beta": 2}, "huber"),
        ({"unimodal": 3}, "unimodal"),
        ({"smooth": {0: -1}}, "smooth"),
        ({"unimodal": 0, "method": "jcomm"}, "Multiplicative"),
        ({"simplex": [0, 1, 2]}, "every mode"),
        ({"simplex": 0, "unimodal": 0}, "Choose one"),
        ({"signed": 0, "beta": 2, "l1": {0: 1}}, "l1 cannot apply"),
        ({"simplex": 0, "init": {0: np.ones((6, 2))}, "fixed": [0]}, "fixed entries"),
    ],
)
def test_what_has_no_meaning_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        bt.cp(positive(), 2, **options)


def test_only_cp_takes_shapes():
    with pytest.raises(ValueError, match="cp alone"):
        bt.tucker(positive(), 2, unimodal=0)
