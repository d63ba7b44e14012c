"""A fit limits BLAS to one thread, and restores the user's count."""

import functools
import os
import threading
import types

import pytest
import threadpoolctl
from overlapping import EITHER_ORDER, in_a_new_thread

from betatensor.backends.numpy import NumpyBackend
from betatensor.threads import blas, pool, quota


@pytest.fixture(autouse=True)
def no_quota(monkeypatch):
    monkeypatch.setattr(quota, "_usable_cpus", lambda: 1000)


def blas_counts():
    pools = threadpoolctl.threadpool_info()
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def default_team_size():
    with NumpyBackend("float64").session():
        return pool.size()


def use_libraries(monkeypatch, *libraries):
    found = types.SimpleNamespace(lib_controllers=libraries)
    controller = types.SimpleNamespace(select=lambda user_api: found)
    monkeypatch.setattr(blas, "ThreadpoolController", lambda: controller)
    monkeypatch.setattr(blas, "_search", functools.cache(blas._search.__wrapped__))


class TestBlasWithOneCount:
    @pytest.fixture(autouse=True)
    def three_threads(self, monkeypatch):
        """Set by a thread that has ended, so that the limit belongs to nobody."""
        original = threadpoolctl.ThreadpoolController().select(user_api="blas")
        if {pool.get("threading_layer") for pool in original.info()} != {"pthreads"}:
            pytest.skip("this BLAS has no count for the whole process")
        use_libraries(monkeypatch, *original.lib_controllers)  # some load after the first fit
        limit = in_a_new_thread(lambda: original.limit(limits=3))
        yield
        in_a_new_thread(limit.restore_original_limits)

    @EITHER_ORDER
    def test_overlapping_fits_restore_it(self, paused_fit, order):
        fits = [paused_fit(), paused_fit()]
        assert default_team_size() == 3
        fits[order[0]].finish()
        assert blas_counts() == {1}
        fits[order[1]].finish()
        assert blas_counts() == {3}

    def test_another_thread_can_limit_it_afterwards(self, paused_fit):
        paused_fit().finish()
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert blas_counts() == {2}

    def test_a_limit_from_another_thread_is_followed_and_kept(self, paused_fit):
        with threadpoolctl.threadpool_limits(2, "blas"):
            assert in_a_new_thread(default_team_size) == 2
            with NumpyBackend("float64").session():
                fit = paused_fit()
            fit.finish()
            assert blas_counts() == {2}

    def test_a_limit_that_ends_during_a_fit_stays_ended(self, paused_fit):
        with threadpoolctl.threadpool_limits(2, "blas"):
            fit = paused_fit()
        fit.finish()
        assert blas_counts() == {3}

    def test_a_limit_that_is_set_during_a_fit_stays(self, paused_fit):
        fit = paused_fit()
        with threadpoolctl.threadpool_limits(2, "blas"):
            fit.finish()
            assert blas_counts() == {2}


class CountPerThread(threading.local):
    """The calls of MKL and of OpenMP, as their manuals describe them."""

    own = 0  # none, so the process's count of 4 applies

    def read(self):
        return self.own or 4

    def exchange(self, count):
        old, self.own = self.own, count
        return old

    def as_library(self, name):
        symbols = types.SimpleNamespace(
            MKL_Get_Max_Threads=self.read,
            MKL_Set_Num_Threads_Local=self.exchange,
            omp_get_max_threads=self.read,
            omp_set_num_threads=lambda count: setattr(self, "own", count),
        )
        return types.SimpleNamespace(internal_api=name, threading_layer="openmp", dynlib=symbols)


class TestBlasWithACountPerThread:
    @pytest.fixture(params=["mkl", "openblas"])
    def count(self, request, monkeypatch):
        count = CountPerThread()
        use_libraries(monkeypatch, count.as_library(request.param))
        return count

    @EITHER_ORDER
    def test_each_thread_keeps_its_own(self, count, paused_fit, order):
        fits = [paused_fit(prepare=lambda: count.exchange(2)), paused_fit()]
        assert count.read() == default_team_size() == 4
        for position in order:
            fits[position].finish()
        assert [fit.ask(count.read) for fit in fits] == [2, 4]

    def test_the_whole_team_is_limited(self, count):
        count.exchange(3)
        with NumpyBackend("float64").session():
            assert pool.share_out(lambda _: count.read(), range(9)) == [1, 1, 1]


@pytest.mark.parametrize(
    ("cores", "variables", "expected"),
    [
        (6, {}, 6),
        (64, {}, 8),
        (6, {"OMP_NUM_THREADS": "3,2"}, 3),
        (6, {"OMP_NUM_THREADS": "4", "VECLIB_MAXIMUM_THREADS": "2"}, 2),
        (6, {"OMP_NUM_THREADS": "many", "VECLIB_MAXIMUM_THREADS": "0"}, 6),
        (2, {"VECLIB_MAXIMUM_THREADS": "4"}, 2),
    ],
)
@pytest.mark.parametrize("source", ["process_cpu_count", "sched_getaffinity", "cpu_count"])
def test_an_unseen_blas_gives_the_cores_available(cores, variables, expected, source, monkeypatch):
    use_libraries(monkeypatch)
    for name in ("process_cpu_count", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    answer = set(range(cores)) if source == "sched_getaffinity" else cores
    monkeypatch.setattr(os, source, lambda *_: answer, raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert default_team_size() == expected
