import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from cases import positive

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


def test_factors_of_tucker_with_unequal_ranks():
    figure = bt.plot.factors(bt.tucker(positive(), (1, 3, 2), max_iter=2))
    assert [len(axes.lines) for axes in figure.axes] == [1, 1, 1, 0, 1, 1, 0, 1, 0]


def test_rank_selection():
    selection = bt.select_rank(positive(), [1, 2], max_iter=3, seed=0)
    losses, agreement = (
        axes.lines[0].get_ydata() for axes in bt.plot.rank_selection(selection).axes
    )
    np.testing.assert_array_equal(
        [losses, agreement], [selection.held_out_loss, selection.stability]
    )
