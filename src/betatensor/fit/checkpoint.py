"""Saving a fit while it runs."""

import dataclasses
import os
import threading
import time
from collections.abc import Callable

from ..files.results.atomic import check_writable
from ..messages import warn
from .result import Fit

_LEAST_SECONDS_APART = 1.0
_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time
_PAUSES = (0.0, 0.05, 0.2)  # before each try: on Windows, a reader blocks the rename for a moment


class Checkpoint:
    """Writes the best fit so far now and then, and on leaving its `with` block in any way."""

    def __init__(self, path: str | os.PathLike[str] | None, best: Callable[[], Fit | None]) -> None:
        if path is not None:
            check_writable(path, "checkpoint")
        self._path, self._best, self._due = path, best, 0.0
        self._has_warned, self._writing = False, threading.Lock()

    def write_if_due(self) -> None:
        """Any thread may ask. While one writes, the others go on."""
        began = time.perf_counter()
        if self._path is not None and began >= self._due and self._writing.acquire(blocking=False):
            try:
                self._write(interrupted=False)
            finally:
                self._writing.release()
            ended = time.perf_counter()
            self._due = ended + max(_LEAST_SECONDS_APART, _WORK_PER_WRITE * (ended - began))

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not FloatingPointError:  # such a fit would replace a sound one
            self._write(interrupted=kind is not None)

    def _write(self, interrupted: bool) -> None:
        if self._path is None or (fit := self._best()) is None:
            return
        if interrupted:
            fit = dataclasses.replace(fit, stop_reason="interrupted")
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                fit.save(self._path)
                return
            except (OSError, ValueError) as error:  # The fit is worth more than its copy.
                self._warn_once(error)

    def _warn_once(self, error: Exception) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"The checkpoint {str(self._path)!r} could not be written ({error}). The fit goes "
                "on and tries again, but the file may lag behind it. Close any program that has "
                "the file open, or set checkpoint to another path."
            )
