"""Saving a fit while it runs."""

import dataclasses
import os
import time
from collections.abc import Callable

from ..files.atomic import check_writable
from .result import Fit

_LEAST_SECONDS_APART = 1.0
_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time


class Checkpoint:
    """Writes the best fit so far now and then, and on leaving its `with` block in any way."""

    def __init__(self, path: str | os.PathLike[str] | None, best: Callable[[], Fit | None]) -> None:
        if path is not None:
            check_writable(path, "checkpoint")
        self._path, self._best, self._due = path, best, 0.0

    def write_if_due(self) -> None:
        began = time.perf_counter()
        if self._path is not None and began >= self._due:
            self._write(interrupted=False)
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
        fit.save(self._path)
