"""Dropping the runs that are behind. They are compared at equal progress, not at equal age."""

import functools
import math
from collections.abc import Generator, Iterable

from ..problem.problem import Problem
from ..problem.starts.start import Start
from ..problem.task import Task
from .run import Outcome, Run
from .runner import Runner

PAUSES = 3e-3, 3e-4, 3e-5  # the gains per iteration at which runs are compared
_SURVIVORS = 0.375


def raced(
    runner: Runner, problem: Problem, task: Task, starts: Iterable[Start], count: int
) -> Generator[Outcome, None, Run]:
    """Yield the losers among `count` starts, and return the winner, perhaps unfinished."""

    def begun(start: Start) -> Run:
        return runner.advanced(runner.run_of(problem, task, start), PAUSES[0])

    runs = list(runner.each(begun, starts, problem, count))
    for pause in PAUSES:
        list(runner.each(functools.partial(runner.advanced, pause=pause), runs, problem, len(runs)))
        runs.sort(key=lambda run: run.standing)
        kept = 1 if pause == PAUSES[-1] else math.ceil(_SURVIVORS * len(runs))
        while len(runs) > kept:
            yield runner.ended(runs.pop())
    return runs[0]
