"""Starts that run side by side give the fits of one thread, and every option keeps its meaning."""

import threading

import numpy as np
import pytest
from cases import assert_same_fit, counts, need_kernels

import betatensor as bt
from betatensor.runs import runner as runners
from betatensor.solver.iteration import loop

X = counts((20, 12, 9), mean=3)
OPTIONS = {"seed": 0, "n_starts": 7, "fuse": True}


@pytest.fixture(autouse=True)
def workers(monkeypatch):
    """The threads that have begun a start. With several, the first waits for a second one."""
    need_kernels()
    found, original, company = set(), runners.Runner.run_of, threading.Event()

    def run_of(runner, *arguments):
        found.add(threading.current_thread())
        if len(found) > 1:
            company.set()
        if (
            runner.settings.n_starts > 1
            and runner.settings.threads > 1
            and not runner.settings.callback
        ):
            assert company.wait(120)
        return original(runner, *arguments)

    monkeypatch.setattr(runners.Runner, "run_of", run_of)
    return found


@pytest.mark.parametrize("race", [False, True])
@pytest.mark.parametrize("method", ["auto", "jcomm"])
def test_a_seed_gives_the_same_fits(model, method, race, workers):
    options = OPTIONS | {"method": method, "race": race, "max_iter": 120}
    alone, together = (getattr(bt, model)(X, 3, threads=n, **options) for n in (1, 3))
    assert len(workers) > 1
    np.testing.assert_array_equal(together.start_losses, alone.start_losses)
    assert_same_fit(together, alone, rtol=0)


def test_a_callback_sees_one_start_after_another(workers):
    numbers = []
    bt.cp(X, 3, threads=3, max_iter=4, callback=lambda n, *_: numbers.append(n), **OPTIONS)
    assert numbers == [1, 2, 3, 4] * 7
    assert workers == {threading.current_thread()}


def test_max_time_ends_all_starts():
    fit = bt.cp(X, 3, threads=2, max_time=0, tol=0, max_iter=10**9, **OPTIONS)
    assert fit.stop_reason == "max_time"
    assert len(fit.start_losses) <= 2
    assert fit.n_iter == 1


def test_the_checkpoint_ends_as_the_best_start(tmp_path):
    fit = bt.cp(X, 3, threads=3, checkpoint=tmp_path / "fit.npz", **OPTIONS)
    assert_same_fit(bt.load(tmp_path / "fit.npz"), fit, rtol=0)


def test_an_interrupt_stops_every_thread_and_saves_the_best_start(tmp_path, monkeypatch):
    before, original = set(threading.enumerate()), runners.Runner._reason_to_stop

    def interrupting(runner, run, deadline):
        if threading.current_thread() is threading.main_thread() and run.latest.number >= 20:
            raise KeyboardInterrupt
        return original(runner, run, deadline)

    monkeypatch.setattr(runners.Runner, "_reason_to_stop", interrupting)
    with pytest.raises(KeyboardInterrupt):
        bt.cp(X, 3, threads=2, tol=0, max_iter=10**9, checkpoint=tmp_path / "fit.npz", **OPTIONS)
    saved = bt.load(tmp_path / "fit.npz")
    assert saved.stop_reason == "interrupted"
    assert saved.score(X) * X.size == pytest.approx(saved.loss)
    assert set(threading.enumerate()) == before


@pytest.mark.parametrize(("method", "beta"), [("auto", 1), ("jcomm", 1), ("hals", 2)])
def test_threads_do_not_bring_a_small_fit_back_to_python(method, beta, monkeypatch):
    need_kernels()
    original, numbers = loop._iteration, []

    def spy(stepper, state):
        if isinstance(state.number, int):  # or else it is being recorded
            numbers.append(state.number)
        return original(stepper, state)

    monkeypatch.setattr(loop, "_iteration", spy)
    x = counts((40, 21), mean=5)
    options = {"beta": beta, "method": method, "seed": 0, "threads": 4, "fuse": True}
    fit = bt.cp(x, 6, **options)
    assert len(numbers) < fit.n_iter / 3
    numbers.clear()
    watched = bt.cp(x, 6, callback=lambda *_: None, **options)
    assert numbers == list(range(watched.n_iter + 1))
