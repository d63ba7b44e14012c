"""Many fits at each rank, and the pairing of their components."""

import itertools
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from cases import assert_blocks, cluster, counts, listed, peak_bytes, planted, positive, start_for

import betatensor as bt
from betatensor.runs import executors as many

BRIEF = {"n_starts": 4, "max_iter": 10, "seed": 0}


def cosines(a, b):
    return (a / np.linalg.norm(a, axis=0)).T @ (b / np.linalg.norm(b, axis=0))


def assert_same_fits(first, second):
    for rank in first:
        for ours, theirs in zip(first[rank].fits, second[rank].fits, strict=True):
            assert_blocks(ours, theirs.blocks, rtol=0)
        assert_blocks(first[rank].consensus, second[rank].consensus.blocks, rtol=1e-6)


@pytest.fixture(scope="module")
def found():
    """The ensemble of counts with three components, and their factors."""
    rng = np.random.default_rng(0)
    x, factors = planted((14, 12, 10), 3, rng)
    options = {"resample": "counts", "n_starts": 6, "max_iter": 80, "seed": 0}
    return bt.ensemble(rng.poisson(20 * x), [1, 3, 7], **options), factors


def test_planted_components_come_back(found):
    e, factors = found
    assert (e.ranks, e.stable_rank, list(e[1].stability)) == ([1, 3, 7], 3, [1])
    assert bt.match(e[3].consensus, factors).scores.min() > 0.99
    for fit in e[3].fits:
        assert bt.match(fit, e[3].consensus).pairs.tolist() == [[0, 0], [1, 1], [2, 2]]
    assert ["stable rank" in line for line in str(e).splitlines()] == [False, False, True, False]
    with pytest.raises(KeyError, match=r"ranks are \[1, 3, 7\]"):
        e[2]


@pytest.mark.parametrize("rank", [3, 7])
def test_stability_is_scikit_learns_silhouette(found, rank):
    metrics, own = pytest.importorskip("sklearn.metrics"), found[0][rank]
    columns = [np.hstack([fit.factors[mode] for fit in own.fits]) for mode in (1, 2)]
    distances = np.maximum(1 - np.prod([cosines(c, c) for c in columns], axis=0), 0)
    np.fill_diagonal(distances, 0)
    places = np.tile(np.arange(rank), len(own.fits))
    expected = metrics.silhouette_samples(distances, places, metric="precomputed")
    np.testing.assert_allclose(own.stability, expected.reshape(-1, rank).mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_the_consensus_is_a_minimum_near_the_median(resample, rng):
    x = rng.poisson(0.4 * rng.gamma(0.7, 1, (60, 3)) @ rng.gamma(0.7, 1, (3, 200)))
    fits = bt.ensemble(x, 4, mode=1, resample=resample, n_starts=6, seed=0)[4]
    consensus = fits.consensus
    assert consensus.loss == pytest.approx(oracle.loss(x, oracle.model_of(consensus), 1))
    assert consensus.loss < 1.001 * bt.cp(x, 4, init=consensus).loss
    assert consensus.loss < 1.01 * bt.cp(x, 4, n_starts=6, seed=0).loss
    np.testing.assert_allclose(consensus.factors[0].sum(axis=0), 1)
    median = np.median([fit.factors[0] / fit.factors[0].sum(axis=0) for fit in fits.fits], axis=0)
    stable = np.flatnonzero(fits.stability > 0.7)
    assert len(stable) >= 2
    assert bt.match(consensus, {0: median}).pairs[stable].tolist() == [[r, r] for r in stable]


def test_every_backend_gives_the_same_ensemble(backend):
    options = BRIEF | {"resample": "halves", "method": "jcomm", "n_starts": 2}
    ours, expected = (bt.ensemble(positive(), 2, backend=b, **options) for b in (backend, "numpy"))
    assert_blocks(ours[2].consensus, expected[2].consensus.blocks, rtol=1e-6)


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_threads_do_not_change_the_fits(resample):
    one, two = (
        bt.ensemble(counts(mean=3), [2, 3], resample=resample, threads=n, **BRIEF) for n in (1, 2)
    )
    assert_same_fits(one, two)


def test_a_process_pool_makes_the_same_fits():
    x, options = counts(mean=3), BRIEF | {"fuse": False}  # --fuse does not reach the workers
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        there = bt.ensemble(x, [2, 3], resample="counts", executor=pool, **options)
        chosen = bt.select_rank(x, [1, 2], executor=pool, **options)
    assert_same_fits(there, bt.ensemble(x, [2, 3], resample="counts", **options))
    expected = bt.select_rank(x, [1, 2], **options)
    np.testing.assert_array_equal(chosen.held_out_loss, expected.held_out_loss)


def test_a_dask_cluster_makes_the_same_fits_from_one_copy_of_the_data(monkeypatch):
    x, options, copies = counts(mean=3), BRIEF | {"resample": "halves", "fuse": False}, []

    def pickled(contents):
        copies.append(contents)
        return type(contents), (contents.source, contents.settings)

    monkeypatch.setattr(many._Contents, "__reduce__", pickled)
    with cluster(n_workers=1, threads_per_worker=2) as client:
        there = bt.ensemble(x, [2, 3], executor=client.get_executor(), **options)
    assert_same_fits(there, bt.ensemble(x, [2, 3], **options))
    assert 1 <= len(copies) <= 2  # Dask may pickle an object twice to choose a pickler


class Weighing(ThreadPoolExecutor):
    """Notes the size of each task, as a process pool would send it."""

    def __init__(self):
        super().__init__(1)
        self.sizes = []

    def submit(self, function, *arguments):
        message = pickle.dumps(arguments)
        self.sizes.append(len(message))
        return super().submit(function, *pickle.loads(message))


def test_a_worker_reads_the_data_once_and_no_task_carries_it(monkeypatch):
    x, read, reads = positive((30, 30, 30)), Path.read_bytes, []
    monkeypatch.setattr(Path, "read_bytes", lambda path: reads.append(path) or read(path))
    with Weighing() as executor:
        bt.ensemble(x, [1, 2], resample=None, executor=executor, fuse=False, **BRIEF)
    assert sum(executor.sizes) < x.nbytes / 4
    assert [path.exists() for path in reads] == [False]


def test_a_worker_on_another_file_system_is_sent_the_data(monkeypatch):
    monkeypatch.setattr(Path, "is_file", lambda path: False)
    with Weighing() as executor:
        there = bt.ensemble(positive(), [1, 2], executor=executor, **BRIEF)
    assert_same_fits(there, bt.ensemble(positive(), [1, 2], **BRIEF))


@pytest.mark.parametrize("sparse", [False, True])
def test_halves_are_complementary(sparse):
    x = counts((5, 9, 4), mean=2)
    x[0, 3, 1] = np.nan
    weights = positive((9, 1))
    options = BRIEF | {"resample": "halves", "mode": 1, "cell_weights": weights}
    fits = bt.ensemble(listed(x) if sparse else x, 2, **options)[2].fits
    halves = [fit.labels["mode_1"].tolist() for fit in fits]
    assert sorted(halves[0] + halves[1]) == sorted(halves[2] + halves[3]) == list(range(9))
    assert (list(map(len, halves)), halves[0] != halves[2]) == ([5, 4, 5, 4], True)
    for fit, rows in zip(fits, halves, strict=True):
        seen = weights[rows] * ~np.isnan(x[:, rows])
        assert fit.loss == pytest.approx(oracle.loss(x[:, rows], oracle.model_of(fit), 1, seen))


def test_ranks_keep_the_order_given_and_share_their_resamples():
    x = np.random.default_rng(0).poisson(4, (12, 9))
    found = bt.ensemble(x, iter([3, 1, 4, 2, 5]), resample="halves", n_starts=3, seed=0, max_iter=5)
    assert found.ranks == [3, 1, 4, 2, 5]
    for rank, own in found.items():
        for fit, first in zip(own.fits, found[3].fits, strict=True):
            assert fit.factors[0].shape == (6, rank)
            np.testing.assert_array_equal(*(next(iter(f.labels.values())) for f in (fit, first)))


def test_counts_are_poisson_draws():
    x = counts(mean=5)
    e = bt.ensemble(x, 1, resample="counts", n_starts=60, seed=0)
    totals = [fit.reconstruct().sum() for fit in e[1].fits]  # at β = 1, those of the data
    assert np.mean(totals) == pytest.approx(x.sum(), rel=0.02)
    assert np.var(totals) == pytest.approx(x.sum(), rel=0.5)


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_missing_cells_stay_missing(resample):
    present = listed(counts(mean=2))
    x = bt.SparseTensor(present.coords, present.values, present.shape, absent="missing")
    for given in (x, x.to_dense()):
        fits = bt.ensemble(given, 2, resample=resample, **BRIEF)[2].fits
        assert fits[0].n_observed + fits[1].n_observed == x.nnz * (1 if resample == "halves" else 2)


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_labels_are_kept(resample):
    types, samples = pd.Index(list("abcde"), name="type"), pd.Index(list("uvwxyz"), name="sample")
    x = pd.DataFrame(counts((5, 6), mean=9), types, samples)
    own = bt.ensemble(x, 2, resample=resample, mode="sample", **BRIEF)[2]
    frames = own.consensus.to_frames()
    assert frames["type"].index.equals(types)
    assert frames["sample"].index.equals(samples)
    first, second = (set(fit.to_frames()["sample"].index) for fit in own.fits[:2])
    assert first | second == set(samples)


@pytest.mark.parametrize("resample", [None, "counts", "halves"])
def test_sparse_data_stays_sparse(resample, rng):
    length = 400
    coords = np.column_stack([rng.permutation(3 * length) % length for _ in range(3)])
    x = bt.SparseTensor(coords, np.full(len(coords), 20), (length,) * 3)
    options = {"resample": resample, "n_starts": 2, "max_iter": 2, "seed": 0, "fuse": False}
    assert peak_bytes(lambda: bt.ensemble(x, 2, **options)) < length**3 / 2


@pytest.mark.parametrize(
    ("x", "options", "error", "message"),
    [
        (positive() - 1, {"resample": "counts", "beta": 2}, ValueError, "negative cells.*halves"),
        (positive(), {"resample": "counts", "beta": 0}, ValueError, "Set floor"),
        (positive()[:1], {"resample": "halves"}, ValueError, "at least 2 samples"),
        (positive(), {"resample": "half"}, ValueError, "halves"),
        (positive(), {"ranks": []}, ValueError, "ranks is empty"),
        (positive(), {"ranks": [2, 0]}, ValueError, "rank must be"),
        (positive(), {"ranks": [(2, 2, 2)]}, TypeError, "rank must be"),
        (positive(), {"ranks": [3, 1], "init": {1: np.ones((5, 2))}}, ValueError, "rank is 1"),
        (positive(), {"mode": 3}, ValueError, "mode must be"),
        (positive(), {"n_starts": 1}, ValueError, "at least 2"),
        (positive(), {"race": True}, ValueError, "cannot use the option race"),
        (positive(), {"init": "nndsvd"}, ValueError, "init only as a dict"),
        (positive(), {"executor": 4}, TypeError, "must be a concurrent.futures.Executor"),
        (positive(), {"executor": Weighing()}, ValueError, "A callback cannot run"),
    ],
)
def test_bad_input_is_refused_before_any_fit(x, options, error, message):
    with pytest.raises(error, match=message):
        bt.ensemble(x, **{"ranks": 2, "callback": lambda *_: pytest.fail("A fit ran.")} | options)


@pytest.mark.parametrize(("ours", "theirs"), [(4, 4), (3, 5), (5, 2)])
@pytest.mark.parametrize("modes", [None, [0, 2]])
def test_match_finds_the_best_of_all_pairings(ours, theirs, modes):
    a = start_for("cp", rank=ours, seed=1)
    b = start_for("cp", (6, 9 if modes else 5, 4), rank=theirs, seed=2)
    scores = np.prod([cosines(a[m], b[m]) for m in modes or range(3)], axis=0)
    size = min(ours, theirs)
    pairings = itertools.product(
        itertools.combinations(range(ours), size), itertools.permutations(range(theirs), size)
    )
    best = max(pairings, key=lambda pairing: scores[pairing].sum())
    for other in (b, {m: b[m] for m in modes or range(3)}):
        match = bt.match(a, other, modes if other is b else None)
        np.testing.assert_array_equal(match.pairs.T, best)
        np.testing.assert_allclose(match.scores, scores[best])
    assert bt.match_score(a, b, modes) == pytest.approx(scores[best].sum() / max(ours, theirs))


def test_match_lines_a_catalogue_up_by_label():
    x = pd.DataFrame(positive((6, 5)), pd.Index(list("abcdef"), name="type"))
    fit = bt.cp(x, 3, seed=0, max_iter=20)
    match = bt.match(fit, {"type": fit.to_frames()["type"].iloc[::-1, [2, 0]]})
    assert match.pairs.tolist() == [[0, 1], [2, 0]]
    np.testing.assert_allclose(match.scores, 1)
    with pytest.raises(ValueError, match="they must match"):
        bt.match(fit, {0: np.ones((5, 2))})
    with pytest.raises(ValueError, match="b has missing"):
        bt.match(fit, {0: x.where(x > 1)})


def test_a_tensorly_tensor_is_a_whole_model_and_no_dict():
    pytest.importorskip("tensorly")
    fit = bt.cp(positive(), 3, seed=0, max_iter=3)
    np.testing.assert_allclose(bt.match(fit.to_tensorly(), fit).scores, 1)
    assert bt.match_score(fit, fit.to_tensorly(), modes=1) == pytest.approx(1)
    with pytest.raises(ValueError, match="one rank"):
        bt.ensemble(positive(), [2, 3], init=fit.to_tensorly())
    with pytest.raises(ValueError, match="leave out init"):
        bt.cp(positive(), 3, init=fit.to_tensorly(), n_starts=2)


def test_leverages_are_the_diagonal_of_the_hat_matrix(model):
    fit = getattr(bt, model)(positive(), 3, seed=0, max_iter=5)
    for mode, a in enumerate(fit.factors):
        expected = np.diag(a @ np.linalg.inv(a.T @ a) @ a.T)
        np.testing.assert_allclose(fit.leverages(mode), expected)
        np.testing.assert_allclose(fit.normalized().leverages(mode), expected)


def test_the_plot_has_a_dot_for_each_fit_and_component(found):
    plt, e = pytest.importorskip("matplotlib.pyplot"), found[0]
    plt.switch_backend("agg")
    figure = bt.plot.ensemble(e)
    figure.canvas.draw()
    plt.close(figure)
    upper, lower = figure.axes
    assert upper.get_title() == "The stable rank is 3"
    for rank, losses, stability in zip(e, upper.collections, lower.collections, strict=True):
        np.testing.assert_allclose(losses.get_offsets()[:, 1], [f.mean_loss for f in e[rank].fits])
        np.testing.assert_allclose(stability.get_offsets()[:, 1], e[rank].stability)
        np.testing.assert_allclose(stability.get_offsets()[:, 0], rank, atol=0.2)
    with pytest.raises(TypeError, match="result of ensemble"):
        bt.plot.ensemble(e[3])


def test_an_empty_resample_is_named_as_the_cause():
    x = np.zeros((8, 6))
    x[0] = 5
    with pytest.raises(ValueError, match="One resample of x has no positive cell"):
        bt.ensemble(x, 1, resample="halves", **BRIEF)
