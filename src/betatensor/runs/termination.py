"""SIGTERM, as a batch system sends it, treated as Ctrl-C so that work can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NoReturn


class Terminated(KeyboardInterrupt):
    pass


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """An interrupt that leaves the block then ends the process, as the signal would have."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        yield  # the program has a handler of its own, or cannot have one here
        return
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    except Terminated:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.raise_signal(signal.SIGTERM)
        raise
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _interrupt(*_: object) -> NoReturn:
    raise Terminated
