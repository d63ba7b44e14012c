"""By default a fit has no more threads than its container has CPUs."""

import contextlib

import pytest

from betatensor.backends import backend_class
from betatensor.threads import blas, pool, quota

VERSION_1 = "4:memory:/a\n3:cpu,cpuacct:/docker/a\n0::/\n"


def version_1(allowed):
    return {"cpu/cpu.cfs_quota_us": f"{allowed}\n", "cpu/cpu.cfs_period_us": "100000\n"}


@pytest.fixture
def control_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(quota, "_MEMBERSHIPS", tmp_path / "memberships")
    monkeypatch.setattr(quota, "_GROUPS", tmp_path)
    monkeypatch.setattr(quota, "_quotas", quota._quotas.__wrapped__)

    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    return write


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"memberships": "0::/\n", "cpu.max": "200000 100000\n"}, 2),
        ({"memberships": "0::/\n", "cpu.max": "250000 100000\n"}, 3),
        ({"memberships": "0::/\n", "cpu.max": "10000 100000\n"}, 1),
        ({"memberships": "0::/\n", "cpu.max": "max 100000\n"}, 8),
        ({"memberships": "0::/\n", "cpu.max": "6400000 100000\n"}, 8),
        ({"memberships": "0::/a/b\n", "a/cpu.max": "3 1", "a/b/cpu.max": "5 1"}, 3),
        ({"memberships": "0::/a\n", "other/cpu.max": "3 1"}, 8),
        ({"memberships": VERSION_1, **version_1(200000)}, 2),
        ({"memberships": VERSION_1, **version_1(-1)}, 8),
        ({"memberships": "nonsense"}, 8),
        ({}, 8),
    ],
)
def test_the_tightest_quota_counts(files, expected, control_groups):
    control_groups(files)
    assert quota.within_quota(8) == expected


@pytest.mark.parametrize(("threads", "expected"), [(None, 2), (3, 3)])
def test_only_the_default_follows_it(backend, threads, expected, control_groups, monkeypatch):
    if backend == "jax":
        pytest.skip("JAX has threads of its own")
    control_groups({"memberships": "0::/\n", "cpu.max": "200000 100000\n"})
    monkeypatch.setattr(blas, "single_threaded", lambda: contextlib.nullcontext(6))
    library = backend_class(backend).on("float64", None)
    with library.session(6), library.session(threads):  # the first gives torch a large host's count
        assert pool.size() == expected
