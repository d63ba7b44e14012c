"""Dropping the runs that are behind. They are compared at equal progress, not at equal age."""

import functools
import math
from collections.abc import Generator, Iterable, Iterator

from ..problem.problem import Problem
from ..problem.starts.start import Start
from ..problem.task import Task
from .run import Outcome, Run, standing
from .runner import Runner

PAUSES = 4e-3, 4e-4, 1e-4  # the gains per iteration at which runs are compared
_FOR_HUBER = 1e-4, 3e-5, 1e-5  # a run finds out only late which cells are outliers
_SURVIVORS = 0.375
_FEWEST_ITERATIONS = 15  # a random start begins on a plateau, where its components are all alike


def finalists(
    runner: Runner, problem: Problem, task: Task, starts: Iterable[Start], count: int
) -> Generator[Outcome, None, list[Run]]:
    """Yield the losers among `count` starts. Return those that reach the last pause, best first."""
    first, *later = _FOR_HUBER if runner.settings.huber else PAUSES

    def begun(start: Start) -> Run:
        return runner.advanced(runner.run_of(problem, task, start), first, _FEWEST_ITERATIONS)

    runs = sorted(runner.each(begun, starts, problem, count), key=standing)
    for pause in later:
        yield from dropped(runner, runs, kept=math.ceil(_SURVIVORS * len(runs)))
        list(runner.each(functools.partial(runner.advanced, pause=pause), runs, problem, len(runs)))
        runs.sort(key=standing)
    return runs


def dropped(runner: Runner, runs: list[Run], kept: int) -> Iterator[Outcome]:
    """End all but the first few, and take them off the list."""
    while len(runs) > kept:
        yield runner.ended(runs.pop())
