import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cases import counts, positive

import betatensor as bt


@pytest.fixture(autouse=True)
def _headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def test_history():
    fits = {name: bt.cp(positive(), 2, method=name, max_iter=5) for name in ("jcomm", "bcomm")}
    for by, steps in (("iteration", np.arange(6)), ("time", fits["bcomm"].history.time)):
        line = bt.plot.history(fits, by=by).axes[0].lines[1]
        assert line.get_label() == "bcomm"
        np.testing.assert_allclose(line.get_data(), [steps, fits["bcomm"].history.loss / 120])
    with pytest.raises(ValueError, match="by must be"):
        bt.plot.history(fits, by="cost")


def test_factors_draws_lines_for_scales_and_bars_for_categories(rng):
    labels = {
        "word": [f"$word_{i}$" for i in range(2000)],
        "day": [f"2020-01-0{day}" for day in range(1, 6)],
        "postcode": np.sort(rng.choice(10**5, 40, replace=False)),
    }
    fit = bt.cp(xr.DataArray(positive((2000, 5, 40)), labels), 2, max_iter=3, seed=0)
    figure, normal = bt.plot.factors(fit, top=4), fit.normalized()
    figure.canvas.draw()
    assert [axes.get_title() for axes in figure.axes[:3]] == list(labels)
    words, days, postcodes = figure.axes[3:]
    largest = np.argsort(-normal.factors[0][:, 1])[:4]
    assert [tick.get_text() for tick in words.get_yticklabels()] == [
        labels["word"][i] for i in largest
    ]
    np.testing.assert_allclose(days.lines[0].get_ydata(), normal.factors[1][:, 1])
    assert (len(postcodes.patches), len(postcodes.lines)) == (4, 0)
    chosen = bt.plot.factors(fit, categories=["day"], components=[1])
    assert [len(axes.patches) for axes in chosen.axes] == [0, 5, 0]


def test_components_go_by_their_names_as_plain_text():
    name = r"$\nothing$"
    known = pd.DataFrame(positive((6, 2)), columns=[name, "b"])
    fit = bt.cp(positive(), 3, init={0: known}, fixed=0, seed=0, max_iter=3)
    for components, shown in ((["b", name], ["b", name]), (name, [name])):
        figure = bt.plot.factors(fit, components=components)
        figure.canvas.draw()
        rows = figure.axes[::3]
        assert [axes.get_ylabel().split("\n")[0] for axes in rows] == shown
        np.testing.assert_allclose(rows[-1].lines[0].get_ydata(), known[name] / known[name].sum())
    with pytest.raises(ValueError, match="none of that name"):
        bt.plot.factors(fit, components=["c"])


@pytest.mark.parametrize(
    ("components", "shown"), [(None, [[0], range(9), [0, 1]]), ([8, 1], [[], [8, 1], [1]])]
)
def test_each_tucker_mode_has_its_own_section_and_no_empty_axes(components, shown):
    fit = bt.tucker(positive((6, 10, 4)), (1, 9, 2), max_iter=2, seed=0)
    figure, normal = bt.plot.factors(fit, components=components), fit.normalized()
    figure.canvas.draw()
    modes = [mode for mode in range(3) if shown[mode]]
    for mode, section in zip(modes, figure.subfigs, strict=True):
        assert section.get_suptitle().startswith(f"mode_{mode}")
        drawn = [axes.lines[0].get_ydata() for axes in section.axes]
        np.testing.assert_allclose(drawn, normal.factors[mode][:, shown[mode]].T)
    assert len(figure.axes) == sum(map(len, shown))


def test_core_shows_planted_interactions():
    core = np.zeros((2, 3, 2))
    core[0, 0, 0], core[1, 1, 0], core[0, 2, 1] = 5, 3, 2
    blocks = [core, *(np.eye(4, rank) * scale for rank, scale in [(2, 2), (3, 1), (2, 7)])]
    figure = bt.plot.core(bt.tucker(positive((4, 4, 4)), core.shape, init=blocks, max_iter=0))
    *maps, chart = figure.axes
    expected = [[[50, 0], [0, 30], [20, 0]], [[50, 30], [20, 0]], [[50, 30, 0], [0, 0, 20]]]
    for axes, percents in zip(maps, expected, strict=True):
        np.testing.assert_allclose(axes.images[0].get_array(), percents, atol=1e-6)
    entries = [label.get_text() for label in chart.get_yticklabels()]
    assert entries == ["0, 0, 0", "1, 1, 0", "0, 2, 1"]
    np.testing.assert_allclose([bar.get_width() for bar in chart.patches], [0.5, 0.3, 0.2])


@pytest.mark.parametrize(("ranks", "pairs"), [((1, 1), 1), ((14, 2), 1), ((2, 3, 1, 2, 2), 10)])
def test_core_of_any_order(ranks, pairs, backend):
    x = positive([rank + 1 for rank in ranks])
    figure = bt.plot.core(bt.tucker(x, ranks, max_iter=1, backend=backend))
    figure.canvas.draw()
    totals = [axes.images[0].get_array().sum() for axes in figure.axes if axes.images]
    np.testing.assert_allclose(totals, [100] * pairs)


def named_outliers(fit, x, mode=0, **options):
    _, by_mean = bt.plot.slice_losses(fit, x, mode, **options).axes
    return {text.get_text().split()[0] for text in by_mean.texts}


def of_many_sizes(rng, length):
    """A rank-1 tensor whose slices span orders of magnitude, and its factors."""
    sizes = rng.lognormal(0, 1.2, (length, 1))
    factors = [sizes, *(rng.uniform(0.5, 3, (n, 1)) for n in (12, 10))]
    return np.einsum("ir,jr,kr->ijk", *factors), factors


class TestSliceLosses:
    @pytest.mark.parametrize("form", ["dense", "sparse", "listed mask", "chunked"])
    def test_points_are_weighted_means_over_observed_cells(self, rng, form):
        x, mask, weights = 1e9 * counts(), rng.random((6, 5, 4)) < 0.7, positive((5, 1))
        fit = bt.cp(x, 2, beta=2, max_iter=3, seed=0)
        errors, seen = (x - fit.reconstruct()) ** 2 / 2, mask * weights
        given = x
        if form == "sparse":
            given = bt.SparseTensor(np.argwhere(x), x[x > 0], x.shape)
        elif form == "listed mask":
            mask = bt.SparseTensor(np.argwhere(mask), np.ones(mask.sum()), x.shape)
        elif form == "chunked":
            given = pytest.importorskip("dask.array").from_array(x, 3)
        figure = bt.plot.slice_losses(fit, given, mask=mask, cell_weights=weights)
        for axes, others in zip(figure.axes[1::2], [(1, 2), (0, 2), (0, 1)], strict=True):
            expected = [np.average(values, others, seen) for values in (x, errors)]
            np.testing.assert_allclose(axes.lines[0].get_data(), expected, rtol=1e-6)

    @pytest.mark.parametrize("length", [20, 10_000])
    def test_a_shuffled_slice_is_named_and_large_ones_are_not(self, rng, length):
        rates, factors = of_many_sizes(rng, length)
        x, odd = rng.poisson(5 * rates), np.argsort(factors[0][:, 0])[length // 2]
        x[odd] = rng.permutation(x[odd].ravel()).reshape(12, 10)
        x = xr.DataArray(x, {"site": [f"$s_{i}" for i in range(length)]}, ["site", "b", "c"])
        assert named_outliers(bt.cp(x, 1, seed=0, max_iter=3), x, "site") == {f"$s_{odd}"}

    def test_a_scaled_copy_and_a_well_observed_slice_are_not_outlying(self, rng):
        x = 5 + rng.normal(0, 0.1, (30, 12, 10))
        x[3] *= 100
        x[5:][rng.random((25, 12, 10)) < 0.9] = np.nan
        assert named_outliers(bt.cp(x, 1, beta=2, seed=0), x) == set()

    def test_a_hidden_fault_is_not_named(self, rng, backend):
        x = 5 + rng.normal(0, 0.1, (30, 12, 10))
        fit = bt.cp(x, 1, beta=2, seed=0, max_iter=5, backend=backend)
        x[7, 0, 0], x[9], x[11] = 50, 0, np.nan
        assert named_outliers(fit, x) == {"7", "9"}
        assert named_outliers(fit, x, mask=x != 50) == {"9"}

    @pytest.mark.parametrize("dtype", ["float32", "float64"])
    @pytest.mark.parametrize("beta", [0.5, 1, 2])
    def test_rounding_and_empty_slices_make_no_outliers(self, rng, dtype, beta):
        x, factors = of_many_sizes(rng, 200)
        x[:120], factors[0][:120] = 0, 0
        fit = bt.cp(x, 1, beta=beta, init=factors, max_iter=0, dtype=dtype)
        heading = bt.plot.slice_losses(fit, x, 0).axes[0].get_title("left")
        assert heading == "mode_0: none of 80 outlying"

    @pytest.mark.parametrize("scale", [0, 1])
    def test_a_short_mode_of_any_model_is_not_judged(self, scale):
        fit = bt.factorize(positive(), "ia,ajb,bk->ijk", {"a": 2, "b": 2}, max_iter=2)
        figure = bt.plot.slice_losses(fit, scale * positive(), -1)
        figure.canvas.draw()
        assert figure.axes[0].get_title("left") == "mode_2: too few slices to judge"


def test_mistakes_are_named_and_leave_no_figure():
    x = positive()
    fit = bt.cp(x, 2, max_iter=1)
    train = bt.factorize(x, "ia,ajb,bk->ijk", {"a": 2, "b": 2}, max_iter=1)
    for call, fault, message in [
        (lambda: bt.plot.core(fit), ValueError, "For CP, plot.factors"),
        (lambda: bt.plot.core(train), ValueError, "needs a Tucker model"),
        (lambda: bt.plot.core(x), TypeError, "must be a Fit"),
        (lambda: bt.plot.factors(fit, components=[]), ValueError, "components is empty"),
        (lambda: bt.plot.slice_losses(x, fit), TypeError, "must be a Fit"),
        (lambda: bt.plot.slice_losses(fit, x, "day"), ValueError, "mode must be"),
        (lambda: bt.plot.slice_losses(fit, x[:2]), ValueError, "x has shape"),
    ]:
        with pytest.raises(fault, match=message):
            call()
    assert not plt.get_fignums()


def test_history_shows_the_objective_under_a_penalty():
    fit = bt.cp(positive(), 2, l1=0.5, max_iter=4, seed=0)
    objective, loss = bt.plot.history(fit).axes[0].lines
    penalty = 0.5 * sum(factor.sum() for factor in fit.factors)
    assert (objective.get_label(), loss.get_label()) == ("objective", "loss")
    assert objective.get_ydata()[-1] == pytest.approx((fit.loss + penalty) / 120)
    assert loss.get_ydata()[-1] == pytest.approx(fit.mean_loss)


def test_a_collapsed_core_consistency_is_written_out():
    ones, consistency = np.ones(4), np.array([100, 60, -2e6, np.nan])
    selection = bt.RankSelection([1, 2, 3, 4], ones, ones, ones, consistency, ones > 0)
    axes = bt.plot.rank_selection(selection).axes[2]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [100, 60, 0, np.nan])
    assert [text.get_text() for text in axes.texts] == ["-2e+06"]


def test_rank_selection():
    selection = bt.select_rank(positive(), [1, 2], max_iter=3, seed=0)
    losses, agreement = (
        axes.lines[0].get_ydata() for axes in bt.plot.rank_selection(selection).axes
    )
    np.testing.assert_array_equal(
        [losses, agreement], [selection.held_out_loss, selection.stability]
    )
