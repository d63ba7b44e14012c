"""Settings of the whole process, which fits in several threads have to share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from .process_lock import PROCESS_LOCK

Value = TypeVar("Value")


class SharedSetting(Generic[Value]):
    """A setting that has the `wanted` value from the first of overlapping fits to the last.

    If the user changes it in the meantime, theirs is the value that it has afterwards.
    """

    def __init__(
        self, read: Callable[[], Value], write: Callable[[Value], object], wanted: Value
    ) -> None:
        self._read, self._write, self._wanted = read, write, wanted
        self._fits = 0
        self._usual = wanted

    @contextmanager
    def applied(self) -> Iterator[Value]:
        """Yield the value that the setting would have without any fit."""
        with PROCESS_LOCK:
            found = self._read()
            if found != self._wanted:
                self._usual = found
                self._write(self._wanted)
            self._fits += 1
            usual = self._usual
        try:
            yield usual
        finally:
            with PROCESS_LOCK:
                self._fits -= 1
                if not self._fits:
                    self._restore()

    def _restore(self) -> None:
        if self._usual != self._wanted and self._read() == self._wanted:
            self._write(self._usual)
        self._usual = self._wanted
