"""The threads of one fit, and how work is shared among them."""

import ctypes
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..context import holding
from .jobs import Helper, Job, Result

Item = TypeVar("Item")

QUEUE_WORDS = 16


class Pool:
    """The calling thread is worker 0, and each other worker is a helper.

    Between the passes of kernels, helpers poll the `queue` in machine code rather than sleep.
    They stop after an idle while, or once `stop_flag` is set.
    """

    def __init__(self, size: int, prepare_thread: Callable[[], None]) -> None:
        self.size = size
        self.queue, self.stop_flag = (ctypes.c_int64 * QUEUE_WORDS)(), ctypes.c_int64()
        self.workspace: dict[Any, Any] = {}
        self._prepare_thread = prepare_thread
        self._helpers: list[Helper] = []
        self._polling: dict[int, Job[object]] = {}

    def helpers(self, workers: int) -> list[Helper]:
        """Those among the first `workers`, or fewer if the process can start no more threads."""
        while len(self._helpers) < workers - 1:
            # It is listed before it starts, so that `close` ends it even after an interrupt.
            self._helpers.append(helper := Helper(self._prepare_thread))
            if not helper.start():
                self._helpers.pop()
                break
        return self._helpers[: workers - 1]

    def start_polling(self, poll: Callable[[int], object], workers: int) -> None:
        """Each of these workers' helpers calls `poll` with its number, unless it still polls."""
        for worker, helper in enumerate(self.helpers(workers), start=1):
            if worker not in self._polling or not self._polling[worker].is_pending:
                self._polling[worker] = helper.take(poll, worker)

    def stop_polling(self) -> None:
        self.stop_flag.value = 1
        for job in self._polling.values():
            job.wait()
        self.stop_flag.value = 0

    def close(self) -> None:
        self.stop_flag.value = 1
        for helper in self._helpers:
            helper.dismiss()
        for helper in self._helpers:
            helper.join()


# A thread has no pool while it works on a share, so work inside a share stays on that thread.
_current: ContextVar[Pool | None] = ContextVar("pool", default=None)


@contextmanager
def of(count: int, prepare_thread: Callable[[], None] | None = None) -> Iterator[None]:
    """Have `count` threads within the block. None starts before it has work."""
    pool = Pool(count, prepare_thread or (lambda: None))
    with holding(_current, pool):
        try:
            yield
        finally:
            pool.close()


def current() -> Pool:
    pool = _current.get()
    assert pool is not None
    return pool


def size() -> int:
    pool = _current.get()
    return 1 if pool is None else pool.size


def workspace() -> dict[Any, Any]:
    """A place to keep things until the pool ends."""
    pool = _current.get()
    return {} if pool is None else pool.workspace


def share_out(work: Callable[[Iterable[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """Give each thread a run of `items`. Fixed shares keep the order of sums, so a fit repeats."""
    count = min(size(), len(items))
    if count <= 1:
        return [work(items)]
    pool, abandoned = current(), threading.Event()  # after an interrupt, no thread takes more
    edges = [len(items) * share // count for share in range(count + 1)]
    first_share, *others = (
        itertools.takewhile(lambda _: not abandoned.is_set(), items[start:stop])
        for start, stop in itertools.pairwise(edges)
    )

    def alone(share: Iterable[Item]) -> Result:
        with holding(_current, None):
            return work(share)

    pool.stop_polling()
    try:
        helpers = pool.helpers(count)
        jobs = [helper.take(alone, share) for helper, share in zip(helpers, others, strict=False)]
        first, *left_over = map(alone, [first_share, *others[len(jobs) :]])
        return [first, *(job.result() for job in jobs), *left_over]
    finally:
        abandoned.set()
