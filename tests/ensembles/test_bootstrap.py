import numpy as np
import pandas as pd
import pytest
from cases import counts

import betatensor as bt


def sources(rng, samples=150):
    """Counts from two profiles, each of which some samples hold alone."""
    profiles = rng.dirichlet(np.full(10, 3.0), 2)
    profiles[0, :2] = profiles[1, -2:] = 0
    profiles /= profiles.sum(axis=1, keepdims=True)
    amounts = 400 * rng.gamma(2, size=(samples, 2)) * (rng.random((samples, 2)) < 0.7)
    return rng.poisson(amounts @ profiles).astype(float), profiles.T


def test_intervals_cover_the_planted_profiles_about_as_often_as_they_say(rng):
    covered = []
    for seed in range(8):
        x, profiles = sources(rng)
        fit = bt.cp(x, 2, seed=seed)
        fits = bt.ensemble(x, 2, resample="samples", init=fit, n_starts=40, seed=seed)[2]
        lower, upper = fits.interval(1, level=0.9)
        truth = profiles[:, np.argmax(fit.factors[1].T @ profiles, axis=1)]
        covered += list(((lower <= truth) & (truth <= upper))[truth > 0])
    assert 0.72 <= np.mean(covered) <= 0.97


def test_an_interval_is_the_quantiles_of_columns_that_sum_to_one(rng):
    fits = bt.ensemble(sources(rng)[0], 2, resample="samples", n_starts=9, seed=0)[2]
    columns = [fit.factors[1] / fit.factors[1].sum(axis=0) for fit in fits.fits]
    ordered = np.sort(columns, axis=0)
    np.testing.assert_allclose(fits.interval(1, level=0.5), ordered[[2, 6]])
    with pytest.raises(ValueError, match="that of the samples"):
        fits.interval(0)


def test_samples_are_drawn_with_replacement_in_runs():
    x = pd.DataFrame(counts((40, 5), 5.0), index=100 + np.arange(40))
    for fit in bt.ensemble(x, 1, resample="samples", block=4, n_starts=3, seed=0)[1].fits:
        drawn = np.array(next(iter(fit.labels.values()))) - 100
        assert len(set(drawn)) < len(drawn) == 40
        is_drawn = np.isin(np.arange(40), drawn)
        runs = np.all([np.roll(is_drawn, -n) for n in range(4)], axis=0)
        assert (np.any([np.roll(runs, n) for n in range(4)], axis=0) == is_drawn).all()
        np.testing.assert_allclose(fit.amounts()["0"], x.sum(axis=1).iloc[drawn], rtol=1e-3)


def test_components_keep_the_order_of_the_fit_that_starts_them(rng):
    x = sources(rng)[0]
    for order in ([0, 1], [1, 0]):
        start = [factor[:, order] for factor in bt.cp(x, 2, seed=0).blocks]
        fit = bt.cp(x, 2, init=start)
        fits = bt.ensemble(x, 2, resample="samples", init=fit, n_starts=3, seed=0)[2]
        for other in (fits.consensus, *fits.fits):
            assert bt.match(fit, other, modes=1).pairs.tolist() == [[0, 0], [1, 1]]


def test_the_plot_shades_each_interval(rng):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    fits = bt.ensemble(sources(rng, 40)[0], 2, resample="samples", n_starts=9, seed=0)[2]
    with_them, without = bt.plot.factors(fits), bt.plot.factors(fits.consensus)
    shaded = [sum(len(axes.collections) for axes in figure.axes) for figure in (with_them, without)]
    pyplot.close("all")
    assert shaded[0] == shaded[1] + 2
