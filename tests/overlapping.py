"""Fits that overlap in time, and the settings that their threads see."""

import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from cases import positive

import betatensor as bt

PATIENCE = 120  # seconds, so that a failure cannot hang the suite
EITHER_ORDER = pytest.mark.parametrize("order", [(0, 1), (1, 0)])


class PausedFit:
    """A fit that waits after its first iteration, in a thread that outlives it."""

    def __init__(self, x=None, prepare=lambda: None, **options):
        self._thread = ThreadPoolExecutor(1)
        self._paused, self._resumed = threading.Event(), threading.Event()
        self.ask(prepare)
        options = {"seed": 0, "max_iter": 3, "tol": 0, "callback": self._pause} | options
        self._fit = self._thread.submit(bt.cp, positive() if x is None else x, 2, **options)
        self._fit.add_done_callback(lambda _: self._paused.set())
        assert self._paused.wait(PATIENCE)

    def _pause(self, *_):
        self._paused.set()
        self._resumed.wait(PATIENCE)

    def ask(self, function):
        return self._thread.submit(function).result()

    def finish(self):
        self._resumed.set()
        return self._fit.result()

    def close(self):
        self._resumed.set()
        self._thread.shutdown()


def in_a_new_thread(function):
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def threads_in_use(backend):
    if backend == "torch":
        return sys.modules["torch"].get_num_threads()
    if backend == "jax":
        return len(os.sched_getaffinity(0))
    # A pool that has not started can say 0.
    return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["num_threads"]]


def own_cores():
    return os.sched_getaffinity(0)


def product_settings(torch):
    def read(setting):
        try:
            return setting()
        except (AttributeError, RuntimeError):
            return "unreadable"

    return [
        read(torch.get_float32_matmul_precision),
        read(lambda: torch.backends.cuda.matmul.allow_tf32),
        read(lambda: torch.backends.cuda.matmul.fp32_precision),
        read(lambda: torch.backends.mkldnn.matmul.fp32_precision),
    ]
