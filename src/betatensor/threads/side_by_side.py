"""Independent pieces of work, one on each of the pool's threads at a time."""

import collections
import contextvars
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from typing import TypeVar

from . import pool

Item = TypeVar("Item")
Result = TypeVar("Result")


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], abandon: Callable[[], None], threads: int
) -> Iterator[Result]:
    """Items are drawn in order. Each is worked on as if the call had but one thread.

    After an error or an interrupt, `abandon` must make all work end soon.
    """
    waiting, lock, errors = enumerate(items), threading.Lock(), dict[int, BaseException]()
    results, shared = collections.deque[Result](), pool.current()

    def served() -> Generator[None, None, None]:
        number = -1
        try:
            with pool.of(1):
                while not errors:
                    with lock:
                        taken = next(waiting, None)
                    if taken is None:
                        return
                    number, item = taken
                    results.append(work(item))
                    yield
        except BaseException as error:
            errors[number] = error
            abandon()

    shared.stop_polling()
    helpers = shared.helpers(threads)
    jobs = [helper.take(contextvars.copy_context().run, list, served()) for helper in helpers]
    try:
        with closing(served()) as steps:
            for _ in steps:
                while results:
                    yield results.popleft()
        for job in jobs:
            job.wait()
    except BaseException as error:  # an interrupt while waiting, or the caller has left
        errors[-1] = error
        abandon()
        for job in jobs:
            job.wait()
    if errors:
        raise errors[min(errors)]
    yield from results
