"""A fit with helper threads, in a process that is ending or that can start no threads."""

import threading

import pytest
from cases import assert_same_fit, need_kernels, output_of, positive

import betatensor as bt

FIT = """
import sys, threading, numpy as np, betatensor as bt
x, begun = np.random.default_rng(0).random((120, 90, 60)), threading.Event()
options = dict(backend=sys.argv[1], fuse=sys.argv[2] == "True", threads=3, tol=0)
__import__(sys.argv[1])  # torch cannot load once the main thread has ended
"""

IN_A_DAEMON = """
options.update(max_iter=10**9, callback=lambda *_: begun.set())
threading.Thread(target=bt.cp, args=(x, 2), kwargs=options, daemon=True).start()
print(begun.wait(300))
"""

AFTER_MAIN = """
def fit():
    threading.main_thread().join()
    print(bt.cp(x, 2, max_iter=3, **options).n_iter)

threading.Thread(target=fit).start()
"""


@pytest.fixture(params=[False, True], ids=["arrays", "kernels"])
def fuse(request):
    if request.param:
        need_kernels()
    return request.param


def test_a_process_exits_while_a_daemon_thread_fits(fuse):
    assert output_of(FIT + IN_A_DAEMON, "numpy", fuse) == "True"


def test_a_fit_outlives_the_main_thread(backend, fuse):
    if backend == "jax":
        pytest.skip("JAX has threads of its own")
    assert output_of(FIT + AFTER_MAIN, backend, fuse) == "3"


def test_without_new_threads_a_fit_is_the_same(fuse, monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    x, options = positive((120, 90, 60)), {"beta": 0.77, "seed": 0, "max_iter": 2, "threads": 3}
    with monkeypatch.context() as patches:
        patches.setattr(threading.Thread, "start", refuse)
        alone = bt.cp(x, 2, fuse=fuse, **options)
    assert_same_fit(alone, bt.cp(x, 2, fuse=fuse, **options), rtol=0)
