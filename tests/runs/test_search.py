"""The default call finds the best fit, on problems where single runs often do not."""

import numpy as np
import oracle
import pytest
from cases import assert_same_fit, assert_sound, counts, listed, planted, positive

import betatensor as bt
from betatensor.runs import search


def clusters(rng):
    x = np.zeros((20, 20, 20))
    for block in np.arange(20).reshape(5, 4):
        x[np.ix_(block, block, block)] = rng.poisson(10, (4, 4, 4))
    return x


def loss_of_the_clusters(x):
    """Each block's best rank-one model is the product of its margins."""
    blocks = [x[n : n + 4, n : n + 4, n : n + 4] for n in range(0, 20, 4)]
    margins = [[block.sum(axis) for axis in ((1, 2), (0, 2), (0, 1))] for block in blocks]
    models = [np.einsum("i,j,k->ijk", *sums) / sums[0].sum() ** 2 for sums in margins]
    return sum(oracle.loss(block, y, 1) for block, y in zip(blocks, models, strict=True))


@pytest.mark.parametrize("form", [np.asarray, listed])
def test_every_cluster_is_found(form, backend, rng):
    x = clusters(rng)
    fit = bt.cp(form(x), 5, seed=0, backend=backend)
    assert fit.loss == pytest.approx(loss_of_the_clusters(x), rel=1e-4)
    assert fit.converged
    assert fit.loss == min(fit.start_losses)
    assert_sound(fit)


def test_newton_kills_no_component_of_a_single_run(rng):
    x = clusters(rng)
    for seed in range(20):
        assert bt.cp(x, 5, seed=seed, method="newton").amounts().sum().min() > 1e-3 * x.sum()


@pytest.mark.parametrize("beta", [1, 2])
def test_a_signal_is_found_on_a_large_baseline(beta, rng):
    signal = 1e4 + rng.gamma(0.7, size=(60, 2)) @ rng.gamma(0.7, size=(2, 40))
    x = signal + 0.05 * rng.normal(size=signal.shape)
    assert bt.cp(x, 3, beta=beta, seed=0).loss < oracle.loss(x, signal, beta)


@pytest.mark.parametrize("seed", range(3))
def test_one_component_takes_a_hot_cell(seed, rng):
    x = rng.poisson(planted((30, 25, 20), 4, rng)[0]).astype(float)
    x[3, 4, 5] = 1e6
    assert (bt.cp(x, 5, seed=seed).amounts().sum() > 1e5).sum() == 1


@pytest.mark.parametrize(
    "options",
    [
        {"mask": positive((20, 20, 20)) > 0.5, "cell_weights": positive((20, 1, 20))},
        {"ridge": 0.01, "beta": 2},
        {"init": {0: (np.arange(20) < 4)[:, None] + 0.0}, "fixed": [0]},
    ],
)
def test_a_search_is_no_worse_than_most_single_runs(options, rng):
    x = clusters(rng)
    single = [bt.cp(x, 5, seed=seed, n_starts=1, **options) for seed in range(5)]
    objectives = [fit.history.objective[-1] for fit in single]
    assert bt.cp(x, 5, seed=0, **options).history.objective[-1] <= 1.001 * min(objectives)


def test_a_seed_gives_one_fit_on_any_number_of_threads(model):
    x = counts((30, 20, 10), 3.0)
    first, second = (getattr(bt, model)(x, 3, seed=0, threads=n) for n in (1, 3))
    assert_same_fit(first, second, rtol=0)
    np.testing.assert_array_equal(first.start_losses, second.start_losses)


def test_general_models_are_searched():
    assert len(bt.factorize(positive(), "ia,ajb,bk->ijk", {"a": 2, "b": 2}).start_losses) > 1


@pytest.mark.parametrize(
    "options",
    [
        {"n_starts": 1},
        {"method": "jcomm"},
        {"extrapolate": "none"},
        {"inner_sweeps": 2},
        {"max_iter": 500},
        {"callback": lambda *_: None},
        {"init": "nndsvd"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_call_that_asks_for_one_run_gets_one(options):
    assert len(bt.cp(positive(), 1, seed=0, **options).start_losses) == 1


def test_a_time_limit_gives_the_best_so_far(tmp_path):
    fit = bt.cp(positive(), 3, seed=0, max_time=1e-9, checkpoint=tmp_path / "fit.npz")
    assert (fit.stop_reason, fit.loss) == ("max_time", min(fit.start_losses))
    assert bt.load(tmp_path / "fit.npz").loss == fit.loss


def test_an_interrupt_keeps_the_best_so_far(tmp_path, monkeypatch, rng):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(search, "mended", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bt.cp(x := clusters(rng), 5, seed=0, checkpoint=tmp_path / "fit.npz")
    saved = bt.load(tmp_path / "fit.npz")
    assert (saved.stop_reason, saved.loss) == ("interrupted", min(saved.start_losses))
    assert saved.loss == pytest.approx(oracle.loss(x, oracle.model_of(saved) + 1e-300, 1))


@pytest.mark.only("jax")
def test_jax_compiles_nothing_for_a_further_start(caplog):
    import jax

    def compilations(seed):
        caplog.clear()
        with jax.log_compiles():
            bt.cp(counts((7, 6, 5), 3.0), 2, seed=seed, backend="jax")
        return sum("Compiling" in record.message for record in caplog.records)

    assert compilations(0) > 0
    assert compilations(1) == 0


class TestOnASample:
    @pytest.fixture(autouse=True)
    def samples(self, monkeypatch):
        """Modest data counts as large. These are the shapes of the samples that are taken."""
        monkeypatch.setattr("betatensor.runs.search._WORTH_SAMPLING", 0)
        monkeypatch.setattr("betatensor.runs.sample._LEAST_NANOSECONDS", 0)
        shapes, usual = [], search.sample_of

        def sample_of(*arguments):
            sample = usual(*arguments)
            shapes.append((sample.source.shape, sample.source.is_listed))
            return sample

        monkeypatch.setattr(search, "sample_of", sample_of)
        return shapes

    @pytest.fixture
    def rare(self, rng):
        """Three of 4,000 samples hold a component of their own. Also the true means."""
        profiles, amounts = rng.dirichlet(np.full(60, 0.2), 4), rng.gamma(1, 100, (4000, 4))
        amounts[:, 3] = 0
        amounts[[5, 1000, 2500]] = 0, 0, 0, 3000
        return rng.poisson(amounts @ profiles).astype(float), amounts @ profiles

    @pytest.mark.parametrize("form", [np.asarray, listed])
    def test_a_rare_kind_of_sample_is_found(self, form, rare, samples):
        x, means = rare
        fit = bt.cp(form(x), 4, seed=0)
        assert samples[0] == ((500, 60), form is listed)
        assert fit.loss < oracle.loss(x, means, 1)
        assert fit.loss == pytest.approx(oracle.loss(x, oracle.model_of(fit), 1))

    def test_tucker_with_a_mask(self, rare, samples, backend):
        x, seen = rare[0].reshape(4000, 6, 10), positive((4000, 6, 1)) > 0.5
        options = {"mask": seen, "seed": 0, "backend": backend, "tol": 1e-4}
        single = bt.tucker(x, 2, n_starts=1, **options)
        assert bt.tucker(x, 2, **options).loss < 1.05 * single.loss
        assert samples

    def test_a_dask_array_is_searched_in_memory(self, rare, samples):
        dask_array = pytest.importorskip("dask.array")
        fit = bt.cp(dask_array.from_array(rare[0], chunks=(2000, 60)), 4, seed=0, tol=1e-4)
        assert samples
        assert fit.loss < oracle.loss(*rare, 1)
