import dask.array
import numpy as np
import oracle
import pytest
import tqdm.auto
import xarray as xr
from cases import counts, listed, peak_bytes, planted
from scipy.ndimage import gaussian_filter1d

import betatensor as bt
from betatensor.cli import main
from betatensor.inputs.source import Source
from betatensor.selection.held_cells import Runs


def noisy(noise, rank, rng, shape=(30, 25, 20)):
    y = planted(shape, rank, rng)[0]
    return rng.poisson(y) if noise == "poisson" else y * rng.gamma(10, 0.1, y.shape)


@pytest.mark.parametrize(("noise", "beta"), [("poisson", 1), ("gamma", 0)])
def test_the_planted_rank_is_found(noise, beta):
    found = []
    for case in range(10):
        rank = 3 + case % 4
        x = noisy(noise, rank, np.random.default_rng(case))
        options = {"beta": beta, "seed": case, "n_starts": 1, "dtype": "float32"}
        found.append(bt.select_rank(x, range(rank - 1, rank + 3), **options).best_rank == rank)
    assert sum(found) >= 9


@pytest.mark.parametrize("kind", ["counts", "cents", "reals", "completion"])
def test_sparse_data_stays_sparse(kind, backend, monkeypatch, rng):
    x, options = noisy("poisson", 3, rng) * {"reals": 0.37, "cents": 100}.get(kind, 1), {}
    if kind == "completion":
        options["mask"] = listed(rng.random(x.shape) < 0.5)
    monkeypatch.delattr(bt.SparseTensor, "to_dense")
    result = bt.select_rank(listed(x), [2, 3, 6], seed=0, n_starts=2, backend=backend, **options)
    assert result.best_rank == 3
    assert result.stability[1] > 0.95 > result.stability[2]
    assert np.all(np.diff(result.train_loss) < 0)


def test_the_container_does_not_decide_the_rank_of_overdispersed_counts(rng):
    means = rng.gamma(0.7, size=(150, 3)) @ rng.gamma(0.7, size=(3, 80))
    x = rng.poisson(means * rng.gamma(1, size=means.shape))
    dense, sparse = (bt.select_rank(form, range(1, 7), seed=0) for form in (x, listed(x)))
    assert dense.best_rank == sparse.best_rank == 3
    np.testing.assert_allclose(sparse.held_out_loss, dense.held_out_loss, rtol=1e-2)


@pytest.mark.parametrize("value", [1, 0.5])
def test_a_huge_shape(value, rng):
    x = bt.SparseTensor(rng.integers(10**4, size=(200, 5)), np.full(200, value), (10**4,) * 5)
    result = bt.select_rank(x, [1, 2], n_starts=1, max_iter=3, seed=0)
    assert np.all(np.isfinite(result.held_out_loss) & (result.held_out_loss > 0))


def test_tucker_candidates_with_missing_cells(rng):
    x = noisy("poisson", 3, rng).astype(float)
    x[rng.random(x.shape) < 0.1] = np.nan
    result = bt.select_rank(x, [(1, 1, 1), (3, 3, 3), [3, 2, 3]], seed=0, n_starts=1)
    assert result.best_rank == (3, 3, 3)
    assert np.isnan(result.stability).all()
    assert "(3, 3, 3)" in next(line for line in repr(result).splitlines() if "best" in line)


def test_a_dask_array(rng):
    x = dask.array.from_array(noisy("poisson", 3, rng), chunks=(15, 25, 20))
    assert bt.select_rank(x, [1, 3], seed=0, n_starts=1, max_iter=25).best_rank == 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"ranks": 3}, TypeError, "ranks must list"),
        ({"ranks": []}, ValueError, "ranks is empty"),
        ({"ranks": [2, 0]}, ValueError, "rank must be"),
        ({"ranks": [(2, 2)]}, ValueError, "ranks has 2 entries"),
        ({"holdout": 1}, ValueError, "holdout must be"),
        ({"holdout": "runs"}, TypeError, "holdout must be"),
        ({"holdout": {}}, ValueError, "holdout is empty"),
        ({"holdout": {"time": 2}}, ValueError, "each key of holdout must be a mode"),
        ({"holdout": {2: 2, -1: 2}}, ValueError, "mode 2 twice"),
        ({"holdout": {0: 0}}, ValueError, "the length of a run"),
        ({"holdout": {0: 0.2}}, TypeError, "the length of a run"),
        ({"holdout": {0: 7}}, ValueError, "that mode has length 6"),
        ({"holdout": {0: 6, 1: 5}}, ValueError, "would hide whole slices"),
        ({"holdout": counts()}, TypeError, "must be boolean"),
        ({"holdout": np.ones((6, 5), bool)}, ValueError, "holdout has shape"),
        ({"holdout": counts() < 0}, ValueError, "holdout selects no observed cell"),
        ({"holdout": counts() >= 0}, ValueError, "leaves no cell to fit"),
        ({"holdout": [False, True, False, False]}, ValueError, "slice 1 of mode 2"),
        ({"init": []}, ValueError, "takes init only as a dict"),
        ({"betta": 1}, TypeError, "Did you mean 'beta'"),
        ({"beta": 0}, ValueError, f"{np.sum(counts() == 0)} zero cells"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        bt.select_rank(counts(), **{"ranks": [1, 2]} | arguments)


@pytest.mark.parametrize("form", [np.asarray, listed])
def test_a_few_counts_where_the_model_is_zero_do_not_decide(form, rng):
    factors = [rng.gamma(0.3, 1, (n, 3)) for n in (30, 25, 20)]
    x = form(rng.poisson(10 * np.einsum("ir,jr,kr->ijk", *factors)))
    result = bt.select_rank(x, range(1, 6), beta=0.5, seed=0)
    assert (result.best_rank, result.elbow_rank) == (3, 3)
    assert result.held_out_loss.max() < 2 * result.train_loss.max()
    assert bt.select_rank(x, [(1, 1, 1), (3, 3, 3)], beta=0.5, seed=0).best_rank == (3, 3, 3)


def selection_of(ranks, losses):
    losses, ones = np.array(losses), np.ones(len(losses))
    return bt.RankSelection(list(ranks), losses, losses, ones, np.nan * ones, ones > 0)


@pytest.mark.parametrize("largest", [4, 5, 6])
def test_the_elbow_does_not_move_with_the_largest_candidate(largest):
    losses = [6590, 2538, 12.1, 9.2, 6.5, 5.7][:largest]
    result = selection_of(range(largest, 0, -1), losses[::-1])
    assert (result.best_rank, result.elbow_rank) == (largest, 3)
    assert "lowest loss is at the largest candidate" in repr(result)


@pytest.mark.parametrize(
    ("ranks", "losses", "elbow"),
    [
        ([1, 2, 3], [5, 6, 7], 1),
        ([1, 2, 3], [9, 6, 3], 3),
        ([2, 4, 20], [10, 6, 4], 4),
        ([(1, 1), (2, 1), (1, 2), (2, 2)], [9, 8, 3, 3.1], (1, 2)),
        ([4], [1], 4),
        ([1, 2, 3, 4, 5], [9, 3, 2.99, 0.1, 0.11], 4),
        ([1, 2, 3, 4], [9, 1e-14, 1e-22, 0], 2),
        ([1, 2], [0, 0], 1),
    ],
)
def test_the_elbow(ranks, losses, elbow):
    result = selection_of(ranks, losses)
    assert result.elbow_rank == elbow
    assert ("largest" in repr(result)) == (len(ranks) > 1 and np.argmin(losses) == len(ranks) - 1)


def test_the_amino_acids_are_three(public_data):
    x = np.maximum(bt.read(public_data / "toolbox/aminoacids.mat"), 0)
    assert bt.select_rank(x, range(1, 7), beta=2, seed=0, n_starts=1).elbow_rank == 3


def test_one_survey_and_one_bar_serve_the_whole_search(monkeypatch):
    surveys, bars = [], []
    survey, bar = bt.layouts.local.survey_dense, tqdm.auto.tqdm
    monkeypatch.setattr(bt.layouts.local, "survey_dense", lambda s: surveys.append(s) or survey(s))
    monkeypatch.setattr(tqdm.auto, "tqdm", lambda **o: bars.append(bar(**o)) or bars[-1])
    bt.select_rank(counts(), [1, 2, 3], seed=0, max_iter=40, race=True, progress=True)
    assert len(surveys) == 3  # the whole, the part to fit and the part to score
    assert [(bar.n, bar.total) for bar in bars] == [(3 * 3,) * 2]


def weighted(weights, rng):
    factors = [rng.gamma(0.7, 1, (n, len(weights))) for n in (20, 18, 16)]
    return np.maximum(rng.normal(np.einsum("r,ir,jr,kr->ijk", weights, *factors), 0.05), 0)


def test_weak_components_are_found_and_unfinished_fits_are_named(rng):
    x = weighted([10, 10, 1, 1, 1], rng)
    result = bt.select_rank(x, range(4, 8), beta=2, seed=0)
    assert result.best_rank == 5
    assert result.converged.tolist() == [True] * 4
    assert "converged" not in repr(result)

    short = bt.select_rank(x, [1, 7], beta=2, seed=0, max_iter=20)
    assert short.converged.tolist() == [True, False]
    assert ["not converged" in line for line in repr(short).splitlines()[1:3]] == [False, True]
    legend = bt.plot.rank_selection(short).axes[0].get_legend()
    assert "not converged" in [text.get_text() for text in legend.texts]


@pytest.mark.parametrize("seed", range(3))
def test_the_elbow_sees_weak_components_from_any_first_candidate(seed):
    x = weighted([8, 4, 2, 1, 0.5], np.random.default_rng(seed))
    for first in (1, 2):
        assert bt.select_rank(x, range(first, 8), beta=2, seed=0, n_starts=2).elbow_rank == 5


@pytest.mark.parametrize(("form", "unit"), [(np.asarray, 1), (np.asarray, 1e-6), (listed, 1)])
def test_low_counts_in_a_matrix(form, unit, rng):
    x = rng.poisson(0.4 * rng.gamma(0.5, 1, (200, 3)) @ rng.gamma(0.5, 1, (3, 96)))
    assert bt.select_rank(form(x * unit), range(1, 5), seed=0).best_rank == 3


def test_the_background_does_not_hide_a_weak_component_of_high_counts(rng):
    factors = rng.gamma(0.2, 1, (60, 3)) * [3000, 300, 10], rng.gamma(0.2, 1, (3, 40))
    x = rng.poisson(factors[0] @ factors[1])
    result = bt.select_rank(x, range(1, 6), seed=0)
    assert (x == 0).any()
    assert result.best_rank == 3
    assert result.held_out_loss[2] < 1  # Poisson noise gives 1/2


def labelled(x):
    return xr.DataArray(x, {"b": list("vwxyz")}, ("a", "b", "c"))


class TestGivenCells:
    X, HELD = counts().astype(float), np.random.default_rng(1).random((6, 5, 4)) < 0.2
    SEEN = np.random.default_rng(2).random((6, 5, 4)) < 0.9
    ALL = np.ones((6, 5, 4), bool)

    @pytest.mark.parametrize(
        ("x", "holdout", "mask", "seen"),
        [
            (X, HELD, None, ALL),
            (X, HELD.tolist(), SEEN, SEEN),
            (X, listed(HELD), None, ALL),
            (np.where(SEEN, X, np.nan), HELD, None, SEEN),
            (np.ma.array(X, mask=~SEEN), HELD, None, SEEN),
            (listed(X), HELD, None, ALL),
            (listed(X), listed(HELD), SEEN, SEEN),
            (listed(X), HELD, listed(SEEN), SEEN),
            (labelled(X), labelled(HELD).isel(b=[4, 2, 0, 1, 3]).T, None, ALL),
            (dask.array.from_array(X, 3), HELD, None, ALL),
            (X, dask.array.from_array(HELD, 3), None, ALL),
        ],
    )
    def test_the_rest_is_fitted_and_they_are_scored(self, x, holdout, mask, seen):
        result = bt.select_rank(x, [1], beta=2, holdout=holdout, mask=mask, seed=0, tol=1e-12)
        fit = bt.cp(self.X, 1, beta=2, mask=seen & ~self.HELD, seed=0, tol=1e-12)
        losses = oracle.cell_losses(self.X, oracle.model_of(fit), 2)
        assert result.held_out_loss[0] == pytest.approx(losses[seen & self.HELD].mean(), 1e-4)
        assert result.train_loss[0] == pytest.approx(losses[seen & ~self.HELD].mean(), 1e-4)

    def test_on_every_backend_and_broadcast(self, backend):
        held, options = np.eye(5, 4, dtype=bool), {"seed": 0, "max_iter": 3, "method": "jcomm"}
        found = bt.select_rank(self.X, [2], holdout=held, backend=backend, **options)
        expected = bt.select_rank(self.X, [2], holdout=held & self.ALL, **options)
        np.testing.assert_allclose(found.held_out_loss, expected.held_out_loss, rtol=1e-5)

    def test_a_slice_with_nothing_left_to_fit_is_refused(self):
        held = self.HELD.copy()
        held[3] = True
        with pytest.raises(ValueError, match="slice 3 of mode 0"):
            bt.select_rank(self.X, [1], holdout=held, seed=0)

    @pytest.mark.parametrize("form", [np.asarray, listed])
    def test_whole_samples_are_refused(self, form):
        samples = np.isin(np.arange(6), [2, 4]).reshape(6, 1, 1)
        for held in (samples, form(samples & self.ALL)):
            with pytest.raises(ValueError, match="every observed cell of slice 2 of mode 0"):
                bt.select_rank(form(self.X), [1, 2], holdout=held, seed=0)


class TestRuns:
    @pytest.mark.parametrize("lengths", [{1: 4}, {0: 2, 1: 8}, {1: 40}])
    def test_a_fifth_of_each_slice_is_held_out_in_runs_of_that_length(self, lengths, rng):
        shape = (10, 40, 5)
        runs = Runs.drawn(lengths, shape, rng)
        held = runs.mask_for(Source.of(np.ones(shape)), lengths)
        for mode in range(3):
            np.testing.assert_allclose(oracle.unfold(held, mode).mean(axis=1), 0.2)
        for mode, length in lengths.items():
            edges = np.diff(np.moveaxis(held, mode, -1).astype(int), prepend=0, append=0)
            assert set(np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0)) == {length}
        np.testing.assert_array_equal(runs.at(np.argwhere(np.ones(shape))), held.ravel())

    def test_every_kind_of_data_has_the_same_runs(self):
        x, seen = counts(), np.random.default_rng(0).random((6, 5, 4)) < 0.9

        def loss(x, mask, key=1):
            options = {"mask": mask, "beta": 2, "seed": 0, "tol": 1e-12, "n_starts": 1}
            return bt.select_rank(x, [1], holdout={key: 2}, **options).held_out_loss[0]

        others = [
            loss(listed(x), seen),
            loss(x, listed(seen)),
            loss(np.where(seen, x, np.nan), None, -2),
            loss(labelled(x), seen, "b"),
            loss(dask.array.from_array(x, 3), seen),
        ]
        np.testing.assert_allclose(others, loss(x, seen), rtol=1e-4)

    def test_the_flag(self, tmp_path, capsys):
        np.save(path := tmp_path / "x.npy", counts())
        flags = ["--ranks", "1", "--seed", "0", "--holdout", "0=2,1=3"]
        assert main(["select-rank", str(path), *flags]) == 0
        expected = bt.select_rank(counts(), [1], seed=0, holdout={0: 2, 1: 3})
        assert repr(expected) in capsys.readouterr().out

    def test_a_huge_sparse_tensor_stays_sparse(self, rng):
        x = bt.SparseTensor(rng.integers(500, size=(2000, 4)), np.ones(2000), (500,) * 4)
        options = {"holdout": {1: 20}, "n_starts": 1, "max_iter": 2, "seed": 0}
        assert peak_bytes(lambda: bt.select_rank(x, [1], **options)) < 10**8

    def test_smoothed_noise_does_not_leak(self, rng):
        x = planted((10, 100, 8), 2, rng)[0]
        x = x + gaussian_filter1d(rng.normal(size=x.shape), 2, axis=1)
        options = {"beta": 2, "seed": 0, "n_starts": 1, "max_iter": 100}
        assert bt.select_rank(x, range(1, 5), **options).best_rank > 2
        assert bt.select_rank(x, range(1, 5), holdout={1: 20}, **options).best_rank == 2

    def test_smoothed_spike_counts_have_a_small_rank(self, public_data):
        spikes = np.load(public_data / "real/rat_motor_cortex.npz")["X"][:, :, :40]
        x = gaussian_filter1d(spikes.astype(float), 2, axis=1)
        options = {"beta": 2, "seed": 0, "n_starts": 1, "max_iter": 60}
        assert bt.select_rank(x, [1, 4, 16, 40], holdout={1: 20}, **options).best_rank == 4
