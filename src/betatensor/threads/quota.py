"""The CPU time that Linux allows this process. A container still sees all the cores of its host."""

import functools
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def within_quota(threads: int) -> int:
    """More threads than the quota would use it up early, and then all be stopped."""
    return min([threads, *_quotas()])


@functools.cache
def _quotas() -> list[int]:
    """In whole CPUs, from each control group that has one."""
    quotas = []
    for folder, names in _limit_files():
        with suppress(OSError, ValueError):  # no limit is no file, "max" or -1
            words = " ".join((folder / name).read_text("utf-8") for name in names).split()
            allowed, period = map(int, words)
            if allowed > 0 and period > 0:
                quotas.append(math.ceil(allowed / period))
    return quotas


def _limit_files() -> Iterator[tuple[Path, list[str]]]:
    """For the process's group and all above it. A container may see its own group as the root."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text("utf-8").splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers:  # version 2
                root, names = _GROUPS, ["cpu.max"]
            elif "cpu" in controllers.split(","):
                root, names = _GROUPS / "cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
            else:
                continue
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                yield root / folder, names
