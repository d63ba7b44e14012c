"""The CPUs that this process may use. A container still sees all the cores of its host."""

import functools


def within_quota(threads: int) -> int:
    """More threads than the quota would use it up early, and then all be stopped."""
    return min(threads, _usable_cpus()) if threads > 1 else threads


@functools.cache
def _usable_cpus() -> int:
    import loky  # late, since it brings all of multiprocessing

    return loky.cpu_count()
