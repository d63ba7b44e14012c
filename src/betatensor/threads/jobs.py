"""Calls that run on another thread.

The standard executors do not serve here. They keep a process from exiting while a daemon thread
uses them, and they refuse work once the main thread has ended.
"""

import functools
import queue
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

Result = TypeVar("Result")

_TURN = 0.1  # seconds of waiting; on Windows, Ctrl-C is seen only between two turns


class Job(Generic[Result]):
    def __init__(self, function: Callable[..., Result], *arguments: Any) -> None:
        self._call = functools.partial(function, *arguments)
        self._error: BaseException | None = None
        self.is_pending = True
        self._running = threading.Lock()  # unlike an Event, it survives an interrupt anywhere
        self._running.acquire()

    def run(self) -> None:
        try:
            self._result = self._call()
        except BaseException as error:
            self._error = error
        finally:
            self.is_pending = False
            self._running.release()

    def wait(self) -> None:
        while self.is_pending:
            self.wait_a_turn()

    def wait_a_turn(self) -> None:
        if self.is_pending:
            self._running.acquire(timeout=_TURN)

    def result(self) -> Result:
        """Wait for the call, and return or raise what it did."""
        self.wait()
        if self._error is not None:
            raise self._error
        return self._result


class Helper:
    """A thread that runs jobs in turn. It is a daemon, so it never holds up an exit by itself."""

    def __init__(self, prepare: Callable[[], object]) -> None:
        self._jobs: queue.SimpleQueue[Job[Any] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="betatensor", daemon=True)
        self._preparing = self.take(prepare)

    def start(self) -> bool:
        return _starts(self._thread)

    def take(self, function: Callable[..., Result], *arguments: Any) -> Job[Result]:
        job = Job(function, *arguments)
        self._jobs.put(job)
        return job

    def dismiss(self) -> None:
        """The thread ends once its jobs are done."""
        self._jobs.put(None)

    def join(self) -> None:
        self._preparing.wait_a_turn()  # after an interrupted start, it may or may not begin
        while self._thread.is_alive():
            self._thread.join(_TURN)

    def _serve(self) -> None:
        while job := self._jobs.get():
            job.run()
            del job  # its result may be large


def in_a_new_thread(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call it in a thread of its own, if there can be one. The process does not exit meanwhile."""
    job = Job(function, *arguments)
    thread = threading.Thread(target=job.run, name="betatensor", daemon=False)
    if not _starts(thread):
        return function(*arguments)
    job.wait()  # first, since Python takes a thread for ended if its join is interrupted
    thread.join()
    return job.result()


def _starts(thread: threading.Thread) -> bool:
    """False if the process is at its limit of threads, or is shutting down."""
    try:
        thread.start()
    except RuntimeError:
        return False
    return True
