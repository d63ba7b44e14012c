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

BOARD_WORDS = 16


class Pool:
    """A leader in seat 0, and a helper in each other seat.

    Between the passes of kernels, helpers watch the `board` in machine code rather than sleep.
    They leave it after an idle while, or once `recall` is set.
    """

    def __init__(self, size: int, prepare_thread: Callable[[], None]) -> None:
        self.size = size
        self.board, self.recall = (ctypes.c_int64 * BOARD_WORDS)(), ctypes.c_int64()
        self.baton = ctypes.c_int64()  # pools that work side by side share one; see `in_turn`
        self.kept: tuple[object, dict[Any, Any]] = None, {}  # an owner, and its things
        self.workspace: dict[Any, Any] = {}
        self._prepare_thread = prepare_thread
        self._helpers: list[Helper] = []
        self._shifts: dict[int, Job[object]] = {}

    def helpers(self, seats: int) -> list[Helper]:
        """Those of the first `seats`, or fewer if the process can start no more threads."""
        while len(self._helpers) < seats - 1 and (helper := Helper.new(self._prepare_thread)):
            self._helpers.append(helper)
        return self._helpers[: seats - 1]

    def summon(self, shift: Callable[[int], object], seats: int) -> None:
        """Call `shift` with each seat that is empty at the board, on that seat's helper."""
        for seat, helper in enumerate(self.helpers(seats), start=1):
            if seat not in self._shifts or not self._shifts[seat].is_pending:
                self._shifts[seat] = helper.take(shift, seat)

    def clear_board(self) -> None:
        self.recall.value = 1
        for shift in self._shifts.values():
            shift.wait()
        self.recall.value = 0

    def disband(self) -> None:
        self.recall.value = 1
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
            pool.disband()


def current() -> Pool:
    pool = _current.get()
    assert pool is not None
    return pool


def size() -> int:
    pool = _current.get()
    return 1 if pool is None else pool.size


def baton() -> ctypes.c_int64:
    pool = _current.get()
    return ctypes.c_int64() if pool is None else pool.baton


def workspace() -> dict[Any, Any]:
    """A place to keep things until the pool ends."""
    pool = _current.get()
    return {} if pool is None else pool.workspace


def kept_for(owner: object) -> dict[Any, Any]:
    """A place to keep things until the pool ends, or until another owner asks."""
    pool = _current.get()
    if pool is None:
        return {}
    if pool.kept[0] is not owner:
        pool.kept = owner, {}
    return pool.kept[1]


def share_out(work: Callable[[Iterable[Item]], Result], items: Sequence[Item]) -> list[Result]:
    """Give each thread a run of `items`. Fixed shares keep the order of sums, so a fit repeats."""
    count = min(size(), len(items))
    if count <= 1:
        return [work(items)]
    pool, abandoned = current(), threading.Event()  # after an interrupt, no thread takes more
    edges = [len(items) * share // count for share in range(count + 1)]
    own, *others = (
        itertools.takewhile(lambda _: not abandoned.is_set(), items[start:stop])
        for start, stop in itertools.pairwise(edges)
    )

    def alone(share: Iterable[Item]) -> Result:
        with holding(_current, None):
            return work(share)

    pool.clear_board()
    try:
        helpers = pool.helpers(count)
        jobs = [helper.take(alone, share) for helper, share in zip(helpers, others, strict=False)]
        first, *left_over = map(alone, [own, *others[len(jobs) :]])
        return [first, *(job.result() for job in jobs), *left_over]
    finally:
        abandoned.set()
