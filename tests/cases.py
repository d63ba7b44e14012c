"""Small problems, and the assertions that many tests share."""

import importlib
import os
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from oracle import host, model_of

import betatensor as bt
from betatensor.layouts import engines

SHAPE = (6, 5, 4)

MODELS = {
    "matrix": "ir,jr->ij",
    "cp": "ir,jr,kr,lr->ijkl",
    "tucker": "abc,ia,jb,kc->ijk",
    "core last": "ia,jb,kc,abc->ijk",
    "partial tucker": "ia,jb,abk->ijk",
    "train": "ia,ajb,bkc,cl->ijkl",
    "ring": "aib,bjc,cka->ijk",
    "block term": "rab,ira,jrb,kr->ijk",
    "two cores": "ia,ab,bc,jc->ij",
    "uber": "wr,hr,dr,ikr,jkr->whdij",
    "shared mode": "bir,bjr->bij",
    "interleaved": "ikr,jr->ijk",
    "no sum": "ij,jk,ik->ijk",
    "outer": "i,j,k->ijk",
    "lone index": "irq,jr->ij",
    "shuffled": "kr,ri,jr->ijk",
}


def random_problem(subscripts, rng):
    """Positive data, the sizes and a start."""
    inputs, modes = subscripts.split("->")
    letters = sorted(set(inputs) - {","})
    sizes = {i: int(rng.integers(3, 6) if i in modes else rng.integers(2, 4)) for i in letters}
    start = [rng.uniform(0.2, 1, [sizes[i] for i in term]) for term in inputs.split(",")]
    x = rng.gamma(2, 1, [sizes[i] for i in modes]) + 0.05
    return x, {i: n for i, n in sizes.items() if i not in modes}, start


def positive(shape=SHAPE, seed=1):
    return np.random.default_rng(seed).gamma(2, 1, shape) + 0.05


def counts(shape=SHAPE, mean=0.7, seed=2):
    return np.random.default_rng(seed).poisson(mean, shape).astype(float)


def start_for(model, shape=SHAPE, rank=2, seed=3):
    rng = np.random.default_rng(seed)
    core = [(rank,) * len(shape)] if model == "tucker" else []
    return [rng.uniform(0.2, 1, s) for s in core + [(n, rank) for n in shape]]


def planted(shape, rank, rng):
    factors = [rng.gamma(0.7, 1, (n, rank)) + 0.02 for n in shape]
    return np.einsum("ir,jr,kr->ijk", *factors), factors


def listed(x):
    coords = np.argwhere(x != 0)
    return bt.SparseTensor(coords, x[tuple(coords.T)], x.shape)


def assert_sound(fit, rounding=1e-10):
    """Finite, nonnegative, and with a loss that never rises."""
    losses = fit.history.loss
    assert all(np.all(np.isfinite(b) & (b >= 0)) for b in map(host, fit.blocks))
    assert np.all(np.isfinite(losses) & (losses >= 0))
    assert np.all(np.diff(losses) <= rounding * (losses[:-1] + 1e-4 * losses[0]))


def assert_same_fit(first, second, rtol=1e-9, negligible_loss=0):
    np.testing.assert_allclose(first.history.loss, second.history.loss, rtol, negligible_loss)
    expected = model_of(second)
    np.testing.assert_allclose(
        model_of(first), expected, rtol=100 * rtol, atol=rtol * expected.max()
    )


def assert_blocks(fit, expected, rtol=1e-10):
    for block, wanted in zip(fit.blocks, expected, strict=True):
        np.testing.assert_allclose(host(block), host(wanted), rtol=rtol)


@contextmanager
def cluster(**options):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
            **{"n_workers": 2, "threads_per_worker": 1} | options,
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


def peak_bytes(function):
    bt.cp(positive(), 1, tol=0)  # what a process imports once does not count
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def output_of(program, *arguments, **variables):
    """What a program prints in a new process. It must end well, and report nothing."""
    command = [sys.executable, "-c", program, *map(str, arguments)]
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    ran = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600)
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout.strip()


def use_machine(name, monkeypatch):
    """Compile kernels for "host", or for the "avx2" subset of an x86 host."""
    need_kernels()
    compiler = importlib.import_module("betatensor.kernels.running.compiler")
    host = compiler._detected()
    if name == "avx2":
        if not host.triple.startswith("x86_64"):
            pytest.skip("this machine has no AVX2")
        host = host.of(host.triple, "haswell", "+avx2,+fma,+f16c")
    monkeypatch.setattr(compiler, "_detected", lambda: host)


def need_kernels(backend="numpy"):
    if reason := engines._obstacle(bt.backends.backend_class(backend).on("float64", None)):
        pytest.skip(reason)
