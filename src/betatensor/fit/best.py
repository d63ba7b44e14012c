"""The best of a call's runs, while they go on and once they have ended."""

import dataclasses
import threading

import numpy as np

from ..backends import beside
from ..problem.dataset import Dataset
from ..problem.task import Task
from ..runs.run import Outcome, Run
from .result import Fit


class BestSoFar:
    """Of the other runs it keeps only the loss."""

    def __init__(self, dataset: Dataset, task: Task) -> None:
        self._dataset, self._task, self._lock = dataset, task, threading.Lock()
        self._best: Run | Outcome | None = None
        self.lowest: dict[int, tuple[float, float]] = {}  # each start's objective, and its loss

    def note(self, run: Run | Outcome) -> None:
        with self._lock:
            if self._best is None or run.standing <= self._best.standing:
                self._best = run
            objective, number = run.standing
            if number not in self.lowest or objective <= self.lowest[number][0]:
                self.lowest[number] = objective, run.loss

    def outcome(self) -> Outcome:
        assert self._best is not None
        if isinstance(best := self._best, Outcome):
            return best
        with beside(best.latest.blocks[0]):  # after an interrupt, the run's session has ended
            return best.outcome()

    def fit(self) -> Fit:
        outcome = self.outcome()
        with self._lock:
            losses = {number: loss for number, (_, loss) in sorted(self.lowest.items())}
        losses[outcome.number] = outcome.loss
        fit = Fit._of(outcome, self._task, self._dataset)
        return dataclasses.replace(fit, start_losses=np.array(list(losses.values())))
