"""Steps as graphs. A capture, real or stand-in, fails at any read by the host and at any upload."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import oracle
import pytest
from cases import MODELS, assert_same_fit, counts, listed, positive, random_problem, start_for

import betatensor as bt
from betatensor.layouts.engines import FUSES_ON_CUDA_BY_DEFAULT as DEFAULT

pytestmark = [pytest.mark.only("torch"), pytest.mark.usefixtures("graphs_alone")]

SHORT = {"seed": 0, "max_iter": 8, "tol": 0}
HOLES = np.where(counts(seed=8) > 1, np.nan, counts())
PROBLEMS = {
    "dense": (counts(), {"beta": 0.5}),
    "sparse": (listed(counts()), {"beta": 1}),
    "sparse, on a dense background": (listed(counts()), {"beta": 1.5}),
    "gaps": (HOLES * 1e9, {"beta": 0, "floor": 1e8, "cell_weights": positive((6, 1, 4))}),
    "listed mask": (counts(), {"beta": 1, "alpha": 0.5, "mask": listed(counts(seed=8) + 1)}),
    "penalties": (counts(), {"beta": 1, "l1": {0: 0.1}, "ridge": {1: 0.1}}),
    "a fixed factor": (counts(), {"beta": 1, "init": {0: positive((6, 2))}, "fixed": [0]}),
}
METHODS = {
    "jcomm": {"method": "jcomm"},
    "plain jcomm": {"method": "jcomm", "extrapolate": "none", "inner_sweeps": 2},
    "bcomm": {"method": "bcomm", "extrapolate": "bmme"},
    "bcomm in logarithms": {"method": "bcomm", "extrapolate": "log"},
    "newton": {"method": "newton"},
}


@pytest.fixture
def replays(monkeypatch):
    """For each capture, how often it has been replayed."""
    from betatensor.gpu import graphs

    counts, capture = [], graphs.capture

    def counted(function, device):
        eager, results, replay = capture(function, device)
        place = len(counts)
        counts.append(0)

        def counted_replay():
            counts[place] += 1
            replay()

        return eager, results, counted_replay

    monkeypatch.setattr(graphs, "capture", counted)
    return counts


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_as_a_graph(model, name, problem, replays):
    (x, options), decompose = PROBLEMS[problem], getattr(bt, model)
    options = SHORT | METHODS[name] | options
    assert_same_fit(decompose(x, 2, backend="torch", **options), decompose(x, 2, **options), 1e-7)
    assert max(replays) > 4


@pytest.mark.parametrize("form", [np.asarray, listed])
@pytest.mark.parametrize("ridge", [None, 0.1])
def test_so_does_hals(model, form, ridge, replays):
    x, decompose, options = form(counts()), getattr(bt, model), SHORT | {"beta": 2, "ridge": ridge}
    assert_same_fit(decompose(x, 2, backend="torch", **options), decompose(x, 2, **options), 1e-7)
    assert max(replays) > 4


@pytest.mark.parametrize("name", ["train", "shared mode", "no sum"])
def test_so_do_general_models(name, rng, replays):
    x, sizes, start = random_problem(MODELS[name], rng)
    fits = (
        bt.factorize(x, MODELS[name], sizes, init=start, max_iter=8, tol=0, backend=backend)
        for backend in ("torch", "numpy")
    )
    assert_same_fit(*fits)
    assert max(replays) > 4


def test_a_fit_runs_to_its_end_as_on_numpy():
    options = {"seed": 0, "method": "jcomm", "tol": 1e-3}
    assert_same_fit(bt.cp(counts(), 2, backend="torch", **options), bt.cp(counts(), 2, **options))


def test_starts_share_a_graph_and_none_of_its_results(replays):
    options = SHORT | {"method": "jcomm", "n_starts": 3, "race": True, "max_iter": 30}
    fit = bt.cp(counts(), 2, backend="torch", **options)
    np.testing.assert_allclose(fit.start_losses, bt.cp(counts(), 2, **options).start_losses)
    assert max(replays) > 2 * 30


def test_each_resample_is_read_by_its_own_graph():
    options = SHORT | {"resample": "counts", "n_starts": 3, "method": "jcomm"}
    x = counts(mean=5.0)
    found, expected = (bt.ensemble(x, 2, backend=b, **options)[2] for b in ("torch", "numpy"))
    for first, second in zip(found.fits, expected.fits, strict=True):
        assert_same_fit(first, second)


def test_blocks_that_a_callback_keeps_stay_as_they_were():
    kept, x = [], counts()
    bt.cp(x, 2, backend="torch", callback=lambda _, *seen: kept.append(seen), **SHORT)
    for loss, blocks in kept:
        y = np.einsum("ir,jr,kr->ijk", *map(oracle.host, blocks))
        assert loss == pytest.approx(oracle.loss(x, y, 1))


def test_a_graph_holds_the_indices_that_it_reads():
    options = SHORT | {"method": "newton"}
    forget = bt.backends.operations._on_device.cache_clear
    fit = bt.cp(counts(), 3, backend="torch", callback=lambda *_: forget(), **options)
    assert_same_fit(fit, bt.cp(counts(), 3, **options))


def test_graphs_end_with_their_fit(monkeypatch):
    from betatensor.gpu import graphs

    made, usual = weakref.WeakSet(), graphs.Graph.run
    monkeypatch.setattr(graphs.Graph, "run", lambda *both: made.add(both[0]) or usual(*both))
    alive = []
    fit = bt.cp(counts(), 2, backend="torch", callback=lambda *_: alive.append(len(made)), **SHORT)
    gc.collect()
    assert (min(alive) > 0, len(made), fit.n_iter) == (True, 0, 8)


def test_by_default_nothing_is_captured(replays, monkeypatch):
    monkeypatch.setattr("betatensor.layouts.engines.FUSES_ON_CUDA_BY_DEFAULT", DEFAULT)
    bt.cp(counts(), 2, backend="torch", **SHORT)
    assert not replays


def test_fuse_true_needs_triton():
    with pytest.raises(ValueError, match="fuse=True is not possible: there is no Triton"):
        bt.cp(counts(), 2, backend="torch", fuse=True)


def _reading(block):
    return block * min(1.0, float(block.max()) + 1)


def _uploading(block):
    import torch

    return block * torch.tensor([1.0]).to(block.device)


def _overwriting(block):
    block *= 1.01
    return block


@pytest.mark.filterwarnings("ignore:The CUDA Graph is empty")
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(_reading, "not be captured"), (_uploading, "not be captured"), (_overwriting, "disagreed")],
)
def test_a_faulty_graph_falls_back_to_eager_operations(spoil, cause, monkeypatch):
    from betatensor.solver.iteration import stepper

    usual = stepper.step

    def step(data, rule, point, *rest):
        first = spoil(point[0]) if data.divergence.backend.records else point[0]
        return usual(data, rule, (first, *point[1:]), *rest)

    monkeypatch.setattr(stepper, "step", step)
    options = {"backend": "torch", "init": start_for("cp"), "max_iter": 4, "method": "jcomm"}
    with pytest.warns(UserWarning, match=f"{cause}.*array operations ran instead"):
        fit = bt.cp(counts(), 2, **options)
    assert_same_fit(fit, bt.cp(counts(), 2, fuse=False, **options), rtol=0)
    assert fit.blocks[0].clone().uniform_().max() < 1  # a capture takes hold of the generator


def test_fits_in_several_threads(pytestconfig):
    if not pytestconfig.getoption("--device"):
        pytest.skip("the stand-in captures for one thread only")
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda _: bt.cp(counts(), 2, backend="torch", **SHORT), range(12)))
    for fit in fits:
        assert_same_fit(fit, fits[0], rtol=0)
