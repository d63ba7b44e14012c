"""Confining the process to some of its cores, which is how JAX gets a thread count."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from .process_lock import PROCESS_LOCK

Cores = frozenset[int]


@contextmanager
def on_cores(count: int | None) -> Iterator[None]:
    """XLA's thread pool cannot be resized, so confine the process to `count` cores instead."""
    if count is not None and not hasattr(os, "sched_setaffinity"):
        warnings.warn("With JAX, threads= works on Linux only, and is ignored.", stacklevel=2)
        count = None
    if count is None:
        yield
        return
    try:
        _confinement.widen(count)
        yield
    finally:
        _confinement.widen(-count)


class _Placement(NamedTuple):
    usual: Cores  # what the thread would have without any fit
    given: Cores


class _Confinement:
    """Overlapping fits share XLA's pool, so together they get the sum of their counts."""

    def __init__(self) -> None:
        self._count = 0
        self._available: list[int] = []
        self._placements: dict[int, _Placement] = {}
        self._past_placements: set[_Placement] = set()

    def widen(self, extra: int) -> None:
        with PROCESS_LOCK:
            if not self._count:
                self._available = sorted(os.sched_getaffinity(0))
            self._count += extra
            chosen = self._chosen()
            # A thread may be born meanwhile, of one that has not been moved yet.
            while self._move_threads(chosen):
                pass
            if not self._count:
                self._placements.clear()
                self._past_placements.clear()

    def _chosen(self) -> Cores:
        """The cores to confine to; none for no confinement."""
        count, available = self._count, self._available
        if count >= len(available):
            return Cores()
        # Side-by-side processes should not all pick the first core.
        return Cores(available[(os.getpid() * count + i) % len(available)] for i in range(count))

    def _move_threads(self, chosen: Cores) -> bool:
        """Return whether any thread had to move."""
        found = _cores_by_thread()
        usual_cores = {thread: self._usual_cores(thread, cores) for thread, cores in found.items()}
        moved = False
        for thread, usual in usual_cores.items():
            given = usual & chosen or usual  # never a core that the user has kept it from
            if given != found[thread]:
                moved = True
                with suppress(ProcessLookupError):
                    os.sched_setaffinity(thread, given)
            self._placements[thread] = _Placement(usual, given)
        self._past_placements.update(self._placements.values())
        return moved

    def _usual_cores(self, thread: int, found: Cores) -> Cores:
        if known := self._placements.get(thread):
            return known.usual if found == known.given else found  # else the user has moved it
        # It has inherited its cores, and Linux does not say from which thread.
        parents = (placed.usual for placed in self._past_placements if placed.given == found)
        return max(parents, key=len, default=found)


def _cores_by_thread() -> dict[int, Cores]:
    cores = {}
    for task in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError):
            cores[int(task.name)] = Cores(os.sched_getaffinity(int(task.name)))
    return cores


_confinement = _Confinement()
