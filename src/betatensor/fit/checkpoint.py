"""Saving a fit while it runs, and resuming from what was saved."""

import dataclasses
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..diagnostics.losses import mean_loss
from ..files.results.atomic import holds_something
from ..messages import warn
from ..problem.blocks import host_blocks
from ..problem.dataset import Dataset
from ..problem.starts.start import Start
from ..problem.task import Task
from ..runs.run import Outcome, Run
from ..runs.runner import Watch
from ..runs.termination import sigterm_as_interrupt
from .best import BestSoFar
from .result import Fit, load

_LEAST_SECONDS_APART = 1.0
_WORK_PER_WRITE = 20  # so that writing takes at most a twentieth of the time
_PAUSES = (0.0, 0.05, 0.2)  # before each try: on Windows, a reader blocks the rename for a moment


def resumed_start(dataset: Dataset, task: Task) -> Start | None:
    """What the checkpoint holds, to be the first start, so that no worse fit replaces it."""
    path, init = dataset.settings.checkpoint, dataset.settings.init
    if path is None or not holds_something(path):
        return None
    saved = load(path)
    if isinstance(init, Fit) and np.array_equal(init.history.loss, saved.history.loss):
        return None  # the call resumes it already, perhaps with other data or options
    if difference := _difference(saved, dataset, task):
        raise ValueError(
            f"checkpoint {str(path)!r} holds a fit {difference}, which would be lost. Choose "
            "another path or delete that file. To go on from it all the same, pass it as init."
        )
    return Start(0, "given", host_blocks(saved.blocks))


def _difference(saved: Fit, dataset: Dataset, task: Task) -> str | None:
    settings, blocks = dataset.settings, host_blocks(saved.blocks)
    if (saved.subscripts, saved._model.sizes) != (task.model.subscripts, task.model.sizes):
        return "of another model, rank or shape"
    if (saved.alpha, saved.beta, saved._floor) != (settings.alpha, settings.beta, settings.floor):
        return "under another loss"
    if (saved._constraints, saved._huber) != (task.constraints, settings.huber):
        return "with other shapes"
    strengths = [np.ravel(s).tolist() for of_block in saved._strengths for s in of_block]
    if strengths != [[s] for of_block in task.strengths for s in of_block]:
        return "with other penalties"
    for k, mask in enumerate(task.fixed):
        given = task.given[k] if task.given else blocks[k]
        is_same = np.allclose(np.where(mask, given, blocks[k]), blocks[k], rtol=1e-6, atol=0)
        if not (is_same and np.all(mask == saved._fixed[k])):
            return "with other fixed entries"
    loss = mean_loss(dataset, task.model, blocks) * dataset.survey.observed
    rounding = 1e3 * np.finfo(dataset.backend.precision).eps * saved.history.loss[0]
    return (
        None if math.isclose(loss, saved.loss, rel_tol=1e-4, abs_tol=rounding) else "of other data"
    )


@contextmanager
def checkpointing(path: str | os.PathLike[str] | None, best: BestSoFar) -> Iterator[Watch | None]:
    """Write the best fit so far now and then, and on leaving the block in any way."""
    if path is None:
        yield None
        return
    writer = _Writer(path, best)
    with sigterm_as_interrupt():
        try:
            yield writer.note
        except FloatingPointError:  # such a fit would replace a sound one
            raise
        except BaseException:
            writer.write(interrupted=True)
            raise
        writer.write(interrupted=False)


class _Writer:
    def __init__(self, path: str | os.PathLike[str], best: BestSoFar) -> None:
        self._path, self._best, self._due = path, best, 0.0
        self._has_warned, self._writing = False, threading.Lock()

    def note(self, run: Run | Outcome) -> None:
        """Any thread may call it. While one writes, the others go on."""
        self._best.note(run)
        began = time.perf_counter()
        if began >= self._due and self._writing.acquire(blocking=False):
            try:
                self.write(interrupted=False)
            finally:
                self._writing.release()
            ended = time.perf_counter()
            self._due = ended + max(_LEAST_SECONDS_APART, _WORK_PER_WRITE * (ended - began))

    def write(self, interrupted: bool) -> None:
        if not self._best.lowest or (0 not in self._best.lowest and holds_something(self._path)):
            return  # the first start may be what the file holds
        fit = self._best.fit()
        if interrupted:
            fit = dataclasses.replace(fit, stop_reason="interrupted")
        for pause in _PAUSES:
            time.sleep(pause)
            try:
                fit.save(self._path)
                return
            except (OSError, ValueError) as error:  # The fit is worth more than its copy.
                if not self._has_warned:
                    warn(
                        f"The checkpoint {str(self._path)!r} could not be written ({error}). The "
                        "fit goes on and tries again, but the file may lag behind it. Close any "
                        "program that has the file open, or set checkpoint to another path."
                    )
                self._has_warned = True
