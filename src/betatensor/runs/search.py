"""The default fit: a race, on a sample if the data is large, and then the winner's mending.

Only sizes, losses and the seed decide anything here.
"""

import dataclasses
import itertools
import zlib
from collections.abc import Generator, Iterator

import numpy as np

from ..inputs.source import Slices
from ..problem.blocks import host_blocks
from ..problem.problem import Problem, opened
from ..problem.starts.start import Start
from ..problem.task import Task
from .race import PAUSES, raced
from .replacement import improved
from .run import Outcome, Run
from .runner import Runner
from .sample import extended, sample_of, slices_for

# Up to this long an iteration, a search takes all its starts. Then it takes ever fewer.
_CHEAP_NANOSECONDS, _FEWEST_STARTS = 1e6, 4


def searched(
    runner: Runner, problem: Problem, task: Task, starts: Iterator[Start]
) -> Generator[Outcome, None, None]:
    first = next(starts)
    starts = itertools.chain([first], starts)
    if len(task.free) <= 1:  # one block has no rival minima worth a search
        yield runner.finished(runner.run_of(problem, task, first))
        return
    # The first start is random, so it passes the call's seed on, to any worker too.
    rng = np.random.default_rng(zlib.crc32(first.blocks[0].tobytes()))
    if first.kind == "random" and (slices := slices_for(problem, task, rng)):
        run = _begun_on_a_sample(runner, problem, task, starts, slices, rng)
    else:
        run = yield from _winner(runner, problem, task, starts)
    yield runner.finished(improved(runner, runner.advanced(run, PAUSES[-1]), rng))


def _winner(
    runner: Runner, problem: Problem, task: Task, starts: Iterator[Start]
) -> Generator[Outcome, None, Run]:
    share = min(1.0, _CHEAP_NANOSECONDS / problem.nanoseconds) ** 0.5
    count = max(_FEWEST_STARTS, round(share * runner.settings.n_starts))
    starts = itertools.islice(starts, count)
    if task.given is None and task.model.kind != "einsum":
        # On a large baseline, it alone finds the signal.
        starts = (Start(1, "nndsvd", []) if start.number == 1 else start for start in starts)
    return raced(runner, problem, task, starts, count)


def _begun_on_a_sample(
    runner: Runner,
    problem: Problem,
    task: Task,
    starts: Iterator[Start],
    slices: Slices,
    rng: np.random.Generator,
) -> Run:
    leaders: list[Run] = []

    def note(run: Run | Outcome) -> None:
        assert isinstance(run, Run)
        leaders[:] = [min([run, *leaders], key=lambda run: run.standing)]

    def on_all_the_data() -> Run:
        blocks = extended(runner, problem, task, slices, host_blocks(leaders[0].blocks()))
        return Run(problem, task, runner.settings, blocks)

    on_sample, part = dataclasses.replace(runner, watch=note), task.at(slices)
    try:
        with opened(sample_of(problem.dataset, slices), part.model) as sample:
            starts = (start.at(task, slices) for start in starts)
            for _ in _winner(on_sample, sample, part, starts):
                pass
            improved(on_sample, leaders[0], rng)
    except KeyboardInterrupt:
        if leaders and runner.watch:  # a checkpoint wants the best so far, as a fit of all the data
            runner.halt = "interrupted"
            runner.advanced(on_all_the_data())
        raise
    return on_all_the_data()
