"""The one way to run starts in this process. Every call reduces what it yields."""

from collections.abc import Generator, Iterable

from ..problem.dataset import Dataset
from ..problem.problem import opened
from ..problem.starts.start import Start
from ..problem.task import Task
from .race import dropped, finalists
from .run import Outcome
from .runner import Runner
from .search import searched


def outcomes_of(
    runner: Runner, dataset: Dataset, task: Task, starts: Iterable[Start]
) -> Generator[Outcome, None, None]:
    """They come in any order."""
    count = runner.settings.n_starts
    with opened(dataset, task.model) as problem:
        if runner.settings.searches:
            yield from searched(runner, problem, task, iter(starts))
            return
        if runner.settings.race:
            runs = yield from finalists(runner, problem, task, starts, count)
            yield from dropped(runner, runs, kept=1)
            yield runner.finished(runs[0])
            return

        def outcome(start: Start) -> Outcome:
            return runner.finished(runner.run_of(problem, task, start))

        yield from runner.each(outcome, starts, problem, count)
