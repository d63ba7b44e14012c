"""Taking runs forward, one by one or side by side, under a call's time limit and callback."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from ..backends.pausing import paused
from ..problem.blocks import HostBlocks, host_blocks
from ..problem.problem import Problem
from ..problem.starts.start import Start
from ..problem.task import Task
from ..settings import Settings
from ..solver.shapes.constraint import Constraint
from ..threads import pool
from ..threads.side_by_side import side_by_side
from .progress import Progress
from .run import UNFINISHED, Outcome, Run

Item = TypeVar("Item")
Result = TypeVar("Result")
Watch = Callable[[Run | Outcome], None]

# Threads share a shorter iteration poorly. Up to the longer one, many starts fit in memory at once.
_SHORT_NANOSECONDS, _MODEST_NANOSECONDS = 3e6, 5e7
# The threads take turns with Python, so more of them would only queue for it.
_NANOSECONDS_PER_THREAD = 1e4
# Threads would share a longer iteration's passes, and that needs Python.
_UNSHARED_NANOSECONDS = 5e5
_SECONDS_UNWATCHED = 0.05
_BEFORE_A_PENALTY, _BEFORE_A_SHAPE, _ROUGH_TOL = 10, 200, 1e-4  # iterations, and the latter's end
_NEVER = -1.0  # as the gain at which to pause


@dataclasses.dataclass
class Runner:
    settings: Settings
    progress: Progress = dataclasses.field(default_factory=Progress)
    watch: Watch | None = None  # it sees each run whenever that has moved
    is_one_fit: bool = True  # or else max_time and the callback end only the run that they meet
    halt: str = ""  # the reason that ends all the runs, once there is one
    _began: float = dataclasses.field(default_factory=time.perf_counter)

    def run_of(self, problem: Problem, task: Task, start: Start) -> Run:
        problem, task, start = start.placed(problem, task)
        blocks = start.blocks_for(problem, task)
        start.spend()
        if start.kind != "given":
            blocks = self._warmed_up(problem, task, blocks)
        return Run(problem, task, self.settings, blocks, start.number, is_warm=False)

    def _warmed_up(self, problem: Problem, task: Task, blocks: HostBlocks) -> HostBlocks:
        """A penalty or a shape would settle components that are still alike, for good."""
        free = dataclasses.replace(task, strengths=(), constraints=())
        if task.having("signed") or self.settings.huber:
            signs = tuple(Constraint(constraint.signed) for constraint in task.constraints)
            free = dataclasses.replace(free, constraints=signs)
        if task.having("joins_entries"):
            return self.aside(problem, free, blocks, _BEFORE_A_SHAPE, _ROUGH_TOL)
        # Where most cells are missing, iterations without the penalty would overfit.
        if task.strengths and 2 * problem.survey.observed >= math.prod(problem.model.shape):
            return self.aside(problem, free, blocks, _BEFORE_A_PENALTY)
        return blocks

    def aside(
        self, problem: Problem, task: Task, blocks: HostBlocks, most: int, tol: float = 0.0
    ) -> HostBlocks:
        """Where a run of some iterations leads, which the user does not see."""
        most, tol = min(most, self.settings.max_iter), max(tol, self.settings.tol)
        settings = dataclasses.replace(self.settings, max_iter=most, tol=tol, callback=None)
        run = Run(problem, task, settings, blocks, is_warm=False)
        return host_blocks(Runner(settings).finished(run).blocks)

    def finished(self, run: Run) -> Outcome:
        return self.ended(self.advanced(run))

    def advanced(self, run: Run, pause: float = _NEVER, fewest: int = 0) -> Run:
        """Go on until the run ends, or has made the `fewest` iterations and gains only `pause`."""
        began = self._began if self.is_one_fit else time.perf_counter()
        deadline = began + (math.inf if self.settings.max_time is None else self.settings.max_time)
        while run.stop_reason == UNFINISHED and not run.is_paused(pause, fewest):
            count = run.advance(self._time_unwatched(run, deadline), pause, fewest)
            if self.watch:
                self.watch(run)
            if run.latest.number:
                self.progress.note_iterations(count, run.loss)
            run.stop_reason = self._reason_to_stop(run, deadline) or self.halt or UNFINISHED
        if self.is_one_fit and (run.stop_reason == "callback" or time.perf_counter() >= deadline):
            self.halt = self.halt or ("callback" if run.stop_reason == "callback" else "max_time")
        return run

    def ended(self, run: Run) -> Outcome:
        if run.stop_reason == UNFINISHED:
            run.stop_reason = self.halt or "race"
        self.progress.note_fit(run.loss)
        return run.outcome()

    def each(
        self, work: Callable[[Item], Result], items: Iterable[Item], problem: Problem, count: int
    ) -> Iterator[Result]:
        """Work on about `count` runs of a problem. The results come in any order."""

        def until_halted() -> Iterator[Item]:
            for item in items:
                yield item
                if self.halt:
                    return

        def abandon() -> None:
            self.halt = "interrupted"

        if (threads := self._threads_for(problem, count)) > 1:
            return side_by_side(work, until_halted(), abandon, threads)
        return map(work, until_halted())

    def _threads_for(self, problem: Problem, count: int) -> int:
        """Only machine code runs beside Python, and a callback expects one run at a time."""
        longest = _MODEST_NANOSECONDS if count >= 2 * pool.size() else _SHORT_NANOSECONDS
        is_short = problem.nanoseconds <= longest
        if self.settings.callback or not (problem.engine.releases_python and is_short):
            return 1
        return min(count, pool.size(), 2 + int(problem.nanoseconds / _NANOSECONDS_PER_THREAD))

    def _time_unwatched(self, run: Run, deadline: float) -> float:
        """The seconds for which iterations may run on without a return to Python."""
        longest = _SHORT_NANOSECONDS if pool.size() == 1 else _UNSHARED_NANOSECONDS
        if self.settings.callback or self.halt or run.problem.nanoseconds > longest:
            return 0.0
        return min(_SECONDS_UNWATCHED, (deadline - time.perf_counter()) / 2)

    def _reason_to_stop(self, run: Run, deadline: float) -> str | None:
        number, callback = run.latest.number, self.settings.callback
        if number and callback:
            blocks = run.blocks()
            with paused():
                if _is_true(callback(number, run.loss, blocks)):
                    return "callback"
        if run.latest.converged:
            return "tol"
        if number == run.settings.max_iter:
            return "max_iter"
        return "max_time" if number and time.perf_counter() >= deadline else None


def _is_true(answer: Any) -> bool:
    """A callback may return something by accident, such as the count from a file's write."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and bool(answer)
