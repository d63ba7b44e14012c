"""By default a fit has no more threads than its container has CPUs."""

import contextlib

import pytest

from betatensor.backends import backend_class
from betatensor.threads import blas, pool, quota


@pytest.fixture
def one_cpu(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    monkeypatch.setattr(quota, "_usable_cpus", quota._usable_cpus.__wrapped__)


@pytest.mark.parametrize(("threads", "expected"), [(None, 1), (3, 3)])
def test_only_the_default_follows_it(backend, threads, expected, one_cpu, monkeypatch):
    if backend == "jax":
        pytest.skip("JAX has threads of its own")
    monkeypatch.setattr(blas, "single_threaded", lambda: contextlib.nullcontext(6))
    library = backend_class(backend).on("float64", None)
    with library.session(6), library.session(threads):  # the first gives torch a large host's count
        assert pool.size() == expected
