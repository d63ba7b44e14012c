"""Independent pieces of work, one on each of the pool's threads at a time."""

import contextvars
import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

from . import pool

Item = TypeVar("Item")


def side_by_side(
    work: Callable[[Item], None], items: Iterable[Item], abandon: Callable[[], None], threads: int
) -> None:
    """Items are drawn in order. Each is worked on as if the call had but one thread.

    After an error or an interrupt, `abandon` must make all work end soon.
    """
    waiting, lock, errors = enumerate(items), threading.Lock(), dict[int, BaseException]()

    def serve() -> None:
        number = -1
        try:
            with pool.of(1):
                while not errors:
                    with lock:
                        taken = next(waiting, None)
                    if taken is None:
                        return
                    number, item = taken
                    work(item)
        except BaseException as error:
            errors[number] = error
            abandon()

    own = pool.current()
    own.stop_polling()
    jobs = [helper.take(contextvars.copy_context().run, serve) for helper in own.helpers(threads)]
    try:
        serve()
        for job in jobs:
            job.wait()
    except BaseException as error:  # an interrupt while waiting
        errors[-1] = error
        abandon()
        for job in jobs:
            job.wait()
    if errors:
        raise errors[min(errors)]
