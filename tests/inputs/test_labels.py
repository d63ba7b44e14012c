"""Labelled things meet by label. Each result is compared with that of plain, ordered arrays."""

import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
import xarray as xr
from cases import assert_blocks, counts, positive

import betatensor as bt

SHORT = {"seed": 0, "max_iter": 5, "tol": 0}
LABELS = {
    "site": np.array(list("abcdef")),
    "year": np.arange(2001, 2006),
    "band": np.array(["red", "green", "blue", "grey"]),
}


def labelled(values):
    return xr.DataArray(values, LABELS)


def shuffled(array):
    """The same labelled cells, with every mode and every index somewhere else."""
    moved = array.roll(dict.fromkeys(array.dims, 1), roll_coords=True)
    return moved.transpose(*array.dims[1:], array.dims[0])


def as_sparse(array, absent="zero"):
    stored = array.notnull() if absent == "missing" else array != 0
    coords = np.argwhere(stored.values)
    labels = {mode: array[mode].values for mode in array.dims}
    values = array.values[tuple(coords.T)]
    return bt.SparseTensor(coords, values, array.shape, labels=labels, absent=absent)


def frame_of(values):
    return pd.DataFrame(values, list("abcdef"), ["v", "w", "x", "y", "z"])


@pytest.fixture(params=["xarray", "sparse"])
def form(request):
    return as_sparse if request.param == "sparse" else lambda array: array


@pytest.fixture
def frame():
    return frame_of(positive((6, 5)))


class TestFrameLabels:
    def test_they_reach_the_frames_the_plot_and_the_file(self, frame, tmp_path):
        frame = frame.rename_axis(index="site")
        bt.cp(frame, 2, **SHORT).save(tmp_path / "fit.npz")
        fit = bt.load(tmp_path / "fit.npz")
        assert_blocks(fit, bt.cp(frame.to_numpy(), 2, **SHORT).blocks)
        frames = pickle.loads(pickle.dumps(fit.to_frames()))
        assert list(frames) == list(fit.labels) == ["site", "mode_1"]
        assert frames["mode_0"] is frames.get("mode_0") is frames["site"]
        assert frames["site"].index.equals(frame.index)
        assert frames["mode_1"].index.equals(frame.columns)
        assert frames.get("mode_2") is None

        pyplot = pytest.importorskip("matplotlib.pyplot")
        pyplot.switch_backend("agg")
        figure = bt.plot.factors(fit, categories=["mode_0", "mode_1"])
        pyplot.close(figure)
        largest = frame.index[fit.normalized().factors[0][:, 0].argmax()]
        assert figure.axes[0].get_yticklabels()[0].get_text() == largest

    @pytest.mark.parametrize(
        "index",
        [
            pd.date_range("2024-10-27", periods=6, freq="h", tz="Europe/Paris"),
            pd.Index(pd.date_range("2024-01-01", periods=6).date),
            pd.period_range("2024-01", periods=6, freq="M"),
            pd.timedelta_range(0, periods=6, freq="min"),
            pd.interval_range(0, 6),
            pd.MultiIndex.from_product([["a", "b"], [1, 2, 3]], names=["site", "run"]),
            pd.CategoricalIndex(list("fedcba")),
            pd.Index([1, 2, 3, 4, 5, None], dtype="Int64"),
            pd.Index([0.5, np.nan, 2, 3, 4, 5]),
            pd.Index(["a", 1, None, 2.5, (1, 2), "b"]),
        ],
        ids=lambda index: str(index.dtype),
    )
    def test_any_index_is_saved_plotted_and_matched(self, frame, index, tmp_path):
        frame = frame.set_axis(index)
        bt.cp(frame, 2, **SHORT).save(tmp_path / "fit.npz")
        fit = bt.load(tmp_path / "fit.npz")
        assert fit.score(frame.iloc[::-1]) == pytest.approx(fit.mean_loss)
        pyplot = pytest.importorskip("matplotlib.pyplot")
        pyplot.switch_backend("agg")
        pyplot.close(bt.plot.factors(fit))

    def test_axes_of_one_name_stay_apart(self):
        cities = pd.Index(list("abcd"), name="city")
        trips = pd.DataFrame(positive((4, 4)), cities, cities)
        fit = bt.cp(trips, 1, mask=trips > 1, **SHORT)
        assert list(fit.labels) == ["city_0", "city_1"]
        assert_blocks(fit, bt.cp(trips.to_numpy(), 1, mask=trips.to_numpy() > 1, **SHORT).blocks)


class TestFramesMeet:
    def test_score_and_transform(self, frame):
        fit, other = bt.cp(frame, 2, **SHORT), frame.iloc[::-1, [2, 0, 1, 4, 3]]
        expected = oracle.cell_losses(frame.to_numpy(), oracle.model_of(fit), 1).mean()
        assert fit.score(other) == pytest.approx(expected)
        assert fit.score(other.T) == pytest.approx(expected)
        rows = fit.transform(frame.to_numpy()[::-1])
        np.testing.assert_allclose(fit.transform(other), rows)
        np.testing.assert_allclose(fit.transform(other.T), rows)

    def test_masks_and_weights(self, frame):
        mask, by_row, by_column = frame > 0.8, frame.sum(axis=1), frame.sum()
        for weights, plain in [(by_row, by_row.to_numpy()[:, None]), (by_column, by_column.values)]:
            fit = bt.cp(frame, 2, mask=mask.iloc[::-1, ::-1], cell_weights=weights[::-1], **SHORT)
            expected = bt.cp(frame.values, 2, mask=mask.values, cell_weights=plain, **SHORT)
            assert_blocks(fit, expected.blocks)

    def test_one_column_of_weights_broadcasts(self, frame):
        weights = frame.sum(axis=1).to_frame("total")
        expected = bt.cp(frame.values, 2, cell_weights=weights.values, **SHORT)
        assert_blocks(bt.cp(frame, 2, cell_weights=weights[::-1], **SHORT), expected.blocks)

    def test_default_labels_do_not_turn_new_rows_into_columns(self):
        fit = bt.cp(pd.DataFrame(positive((9, 5))), 2, **SHORT)
        new = frame_of(positive((6, 5))).iloc[:5].reset_index(drop=True)
        np.testing.assert_allclose(fit.transform(new), fit.transform(new.values))

    @staticmethod
    def meetings(frame, other):
        """Calls in which two labelled things meet, with their results if the cells are the same."""
        fit = bt.cp(frame, 2, **SHORT)
        return [
            (lambda: fit.score(other), fit.mean_loss),
            (lambda: fit.score(xr.DataArray(other)), fit.mean_loss),
            (lambda: fit.transform(other).sum(), fit.transform(frame).sum()),
            (lambda: bt.cp(frame, 2, mask=other > 0, **SHORT).loss, fit.loss),
            (lambda: bt.cp(other, 2, init=fit, fixed=[0, 1], max_iter=0).loss, fit.loss),
            (lambda: bt.beta_divergence(frame, other, 1), 0),
            (lambda: bt.match_score(fit, bt.cp(other, 2, **SHORT)), 1),
            (lambda: bt.match_score(fit, {1: bt.cp(other, 2, **SHORT).to_frames()["mode_1"]}), 1),
            (lambda: bt.cp([frame, other], 1, **SHORT).loss, bt.cp([frame] * 2, 1, **SHORT).loss),
        ]

    def test_a_frame_without_labels_goes_by_position(self, frame):
        for call, expected in self.meetings(frame, pd.DataFrame(frame.values)):
            assert call() == pytest.approx(expected)

    @pytest.mark.parametrize(
        ("ours", "theirs"),
        [("vwxyz", "VWXYZ"), ("vwxyz", "vwxyq"), (range(1, 6), range(5)), (range(5), range(1, 6))],
    )
    def test_as_many_other_labels_are_refused(self, frame, ours, theirs):
        frames = (frame.set_axis(list(labels), axis=1) for labels in (ours, theirs))
        for call, _ in self.meetings(*frames):
            with pytest.raises(ValueError, match=r"different labels.*it has .* and lacks"):
                call()

    def test_repeated_labels(self, frame):
        frame = frame.set_axis(list("aabbcc"))
        fit = bt.cp(frame, 2, **SHORT)
        assert fit.score(frame.iloc[:, ::-1]) == pytest.approx(fit.mean_loss)
        with pytest.raises(ValueError, match="labels repeat"):
            fit.score(frame[::-1])

    def test_a_lacking_or_extra_column_is_named(self, frame):
        fit = bt.cp(frame, 2, **SHORT)
        with pytest.raises(ValueError, match=r"x_new has different labels.*lacks 'w'.*reindex"):
            fit.transform(frame.drop(columns="w"))
        with pytest.raises(ValueError, match="also has 'total'"):
            fit.score(frame.assign(total=1.0))

    def test_text_meets_the_numbers_and_dates_that_it_spells(self, frame):
        frame = frame.set_axis(pd.date_range("2024-01-01", periods=6)).set_axis(range(5), axis=1)
        spelt = frame.set_axis(frame.index.strftime("%Y-%m-%d")).rename(columns=str)
        fit = bt.cp(frame, 2, **SHORT)
        assert fit.score(spelt.iloc[::-1, ::-1]) == pytest.approx(fit.mean_loss)

    def test_a_list_of_frames(self, frame):
        fit = bt.cp([frame, frame.iloc[::-1, ::-1] ** 2], 2, **SHORT)
        assert_blocks(fit, bt.cp(np.stack([frame.values, frame.values**2]), 2, **SHORT).blocks)
        assert fit.labels["mode_2"].tolist() == list(frame.columns)


class TestTensorsMeet:
    def test_score(self, decompose, form):
        x, seen, weights = counts(), counts(seed=5) > 0, positive(seed=6)
        fit = decompose(labelled(positive()))
        losses = oracle.cell_losses(x, oracle.model_of(fit), 1)
        expected = pytest.approx((weights * losses)[seen].mean())
        x, seen, weights = map(labelled, (x, seen, weights))
        assert fit.score(form(shuffled(x)), form(seen), cell_weights=weights) == expected
        assert fit.score(x.values, form(shuffled(seen)), cell_weights=weights.values) == expected
        # An array without labels is in the order of the data that it comes with.
        plain_mask, plain_weights = shuffled(seen).values, shuffled(weights).values
        assert fit.score(form(shuffled(x)), plain_mask, cell_weights=plain_weights) == expected

    def test_transform(self, decompose, form):
        fit, new = decompose(labelled(positive())), labelled(counts(mean=3))
        given = shuffled(new).sel(year=[2003, 2001]).assign_coords(year=[2010, 2011])
        expected = fit.transform(new.values[:, [2, 0]], "year", max_iter=5, tol=0)
        found = fit.transform(form(given), "year", max_iter=5, tol=0)
        np.testing.assert_allclose(oracle.host(found), oracle.host(expected))

    def test_masks_and_weights(self, form):
        x, seen = labelled(positive()), labelled(counts(mean=2) > 0)
        weights = x.sum("year")
        options = {"mask": form(shuffled(seen)), "cell_weights": form(shuffled(weights))}
        plain = {"mask": seen.values, "cell_weights": weights.values[:, None]}
        for data in (x, as_sparse(x)):
            fit = bt.cp(data, 2, **options, **SHORT)
            assert_blocks(fit, bt.cp(x.values, 2, **plain, **SHORT).blocks)

    def test_select_rank(self):
        x, seen = labelled(positive()), labelled(counts(mean=2) > 0)
        found, expected = (
            bt.select_rank(as_sparse(x), [1, 2], mask=as_sparse(mask), **SHORT).held_out_loss
            for mask in (shuffled(seen), seen)
        )
        np.testing.assert_allclose(found, expected)

    def test_a_mask_may_cover_more_than_the_data(self, form):
        x, seen = labelled(positive()), labelled(counts(mean=2) > 0)
        fit = bt.cp(x[2:], 2, mask=form(shuffled(seen)), **SHORT)
        assert_blocks(fit, bt.cp(x.values[2:], 2, mask=seen.values[2:], **SHORT).blocks)

    def test_listed_cells_need_not_have_every_label(self):
        x = labelled(positive())
        fit, part = bt.cp(x, 2, **SHORT), x[[4, 1], :1]
        expected = oracle.cell_losses(x.values, oracle.model_of(fit), 1)[[4, 1], :1].mean()
        assert fit.score(as_sparse(part, "missing")) == pytest.approx(expected)
        assert fit.score(x, as_sparse(part > 0)) == pytest.approx(expected)
        with pytest.raises(ValueError, match="in 'site', it lacks 'a', 'c', 'd'"):
            fit.score(as_sparse(part))

    def test_other_labels_are_refused(self, form):
        x = labelled(positive())
        fit, later = bt.cp(x, 2, **SHORT), x.assign_coords(year=x.year + 1)
        message = "different labels.*in 'year', it has '200[16]' and lacks '200[16]'"
        with pytest.raises(ValueError, match=message):
            fit.score(form(later))
        with pytest.raises(ValueError, match=message):
            bt.cp(x, 2, mask=form(later > 1))
        with pytest.raises(ValueError, match=message):
            bt.cp(form(later), 2, init=fit, fixed="year")
        assert bt.cp(form(later), 2, init=fit, max_iter=0).loss == pytest.approx(fit.loss)

    def test_other_labels_are_refused_whatever_the_container(self):
        x = labelled(positive())
        fit, later = bt.cp(x, 2, **SHORT), x.assign_coords(year=x.year + 10)
        with pytest.raises(ValueError, match="mask has different labels"):
            bt.cp(as_sparse(x), 2, mask=later > 0, **SHORT)
        factors = [xr.DataArray(frame) for frame in fit.to_frames().values()]
        with pytest.raises(ValueError, match="init has different labels"):
            bt.cp(later, 2, init=factors, fixed="year", max_iter=0)

    def test_names_alone_order_the_modes(self):
        square = xr.DataArray(positive((3, 3)), dims=["from", "to"])
        fit = bt.cp(square, 1, **SHORT)
        assert fit.score(square.T) == pytest.approx(fit.mean_loss)
        with pytest.raises(ValueError, match=r"mask has the modes \('via',\)"):
            bt.cp(square, 1, mask=xr.DataArray([True] * 3, dims="via"))

    def test_chunks(self):
        pytest.importorskip("dask.array")
        x = labelled(positive())
        fit = bt.cp(x, 2, **SHORT)
        assert fit.score(shuffled(x).chunk(year=2)) == pytest.approx(fit.mean_loss)

    def test_beta_divergence(self, form):
        x, y = labelled(counts()), labelled(positive())
        expected = oracle.cell_losses(x.values, y.values, 1).sum()
        assert bt.beta_divergence(form(x), form(shuffled(y)), 1) == pytest.approx(expected)
        means = y.mean("year")
        expected = oracle.cell_losses(y.values, means.values[:, None], 2).sum()
        assert bt.beta_divergence(form(y), shuffled(means), 2) == pytest.approx(expected)
        assert bt.beta_divergence(shuffled(means), form(y), 2) == pytest.approx(expected)

    def test_match_score(self):
        x = labelled(positive())
        fit = bt.cp(x, 2, **SHORT)
        moved = [np.roll(fit.factors[mode], 1, axis=0) for mode in (1, 2, 0)]
        other = bt.cp(shuffled(x), 2, init=moved, max_iter=0)
        assert bt.match_score(fit, other) == pytest.approx(1)
        assert bt.match_score(list(other.to_frames().values()), fit) == pytest.approx(1)


class TestStarts:
    @pytest.mark.parametrize("fixed", [(), "site"])
    def test_a_fit(self, decompose, form, fixed):
        x = labelled(positive())
        old = decompose(x).normalized()
        new = decompose(form(shuffled(x)), init=old, fixed=fixed, max_iter=0)
        expected = shuffled(labelled(oracle.model_of(old)))
        np.testing.assert_allclose(oracle.model_of(new), expected)

    def test_a_fit_of_more_slices(self):
        x = labelled(positive())
        old = bt.cp(x, 2, **SHORT)
        new = bt.cp(x[[4, 1]], 2, init=old, fixed="site", **SHORT)
        np.testing.assert_array_equal(new.factors[0], old.factors[0][[4, 1]])

    def test_frames_as_factors(self):
        x = labelled(positive())
        old = bt.cp(x, 2, **SHORT)
        frames = [frame[::-1] for frame in old.to_frames().values()]
        for init in (frames, frames[::-1], (np.ones(2), frames)):
            assert_blocks(bt.cp(x, 2, init=init, max_iter=0), old.blocks)

    def test_any_einsum(self):
        x, train = labelled(positive()), ("ia,ajb,bk->ijk", {"a": 2, "b": 3})
        old = bt.factorize(x, *train, **SHORT)
        new = bt.factorize(x[::-1, ::-1, ::-1], *train, init=old, fixed=[1], max_iter=0)
        np.testing.assert_allclose(oracle.model_of(new), oracle.model_of(old)[::-1, ::-1, ::-1])


def test_a_sparse_mask_of_fewer_modes_with_other_labels_is_refused():
    seen = counts((5, 4)) > 0
    other = {"year": LABELS["year"] + 10, "band": LABELS["band"]}
    mask = bt.SparseTensor(np.argwhere(seen), np.ones(seen.sum()), seen.shape, labels=other)
    with pytest.raises(ValueError, match=r"mask has different labels.*'2011'"):
        bt.cp(labelled(positive()), 2, mask=mask, **SHORT)
