"""The default fit: a race, on a sample if the data is large, and then the winner's mending.

Only sizes, losses and the seed decide anything here.
"""

import dataclasses
import itertools
import math
import zlib
from collections.abc import Generator, Iterator

import numpy as np

from ..inputs.source import Slices
from ..problem.blocks import directions, host_blocks
from ..problem.problem import Problem, opened
from ..problem.starts.start import Start
from ..problem.task import Task
from .race import PAUSES, dropped, finalists
from .replacement import mended
from .run import UNFINISHED, Outcome, Run, standing
from .runner import Runner
from .sample import extended, sample_of, slices_for

# Up to this long an iteration, a search takes all its starts. Then it takes ever fewer.
_TINY_NANOSECONDS, _CHEAP_NANOSECONDS = 1e5, 1e6
_USUAL, _FOR_CP, _HEAT, _SMALLEST_HEAT = 32, 12, 6, 4  # starts
_WORTH_SAMPLING = 3e6  # nanoseconds of an iteration
_ON_A_SAMPLE, _ON_A_SAMPLE_PAUSE = 12, 1e-5
_AGREEMENT = 1e-3  # of the objective
_TIGHTER, _AT_REST = 0.01, 3.0  # of `tol`, and of its root
_FEWEST_AT_REST, _MOST_SETTLING = 10, 2000  # iterations
_SETTLING_NANOSECONDS = 5e7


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
    is_large = problem.nanoseconds >= _WORTH_SAMPLING
    if is_large and first.kind == "random" and (slices := slices_for(problem, task, rng)):
        run = _from_a_sample(runner, problem, task, starts, slices, rng)
    else:
        most = _starts_for(runner, problem, task)
        winner = yield from _winner(runner, problem, task, starts, most)
        run = _settled(runner, mended(runner, winner, rng))
    yield runner.finished(run)


def _settled(runner: Runner, run: Run) -> Run:
    """In a flat valley each gain is small, but the components still move. There it goes on."""
    tol, latest = runner.settings.tol, runner.advanced(run).latest
    if run.stop_reason != "tol" or latest.method == "jcomm" or run.problem.model.kind != "cp":
        return run
    run.tighten(_TIGHTER)
    most = int(min(_MOST_SETTLING, _SETTLING_NANOSECONDS / run.problem.nanoseconds))
    last, moved = min(latest.number + most, runner.settings.max_iter - 1), math.inf
    while (
        run.stop_reason == UNFINISHED and moved > _AT_REST * tol**0.5 and run.latest.number < last
    ):
        before, until = directions(run.blocks()), run.latest.number * 11 // 10
        runner.advanced(run, math.inf, min(max(until, run.latest.number + _FEWEST_AT_REST), last))
        moves = map(np.subtract, before, directions(run.blocks()))
        moved = max(np.linalg.norm(move, axis=0).max() for move in moves)
    run.stop_reason = "tol"
    return run


def _starts_for(runner: Runner, problem: Problem, task: Task) -> float:
    """The most. CP needs fewer, since it is mended afterwards, but on tiny data they are free."""
    if any(map(task.is_shaped, task.free)):  # each of its iterations takes some milliseconds
        return _SMALLEST_HEAT
    is_mended = problem.model.kind == "cp" and problem.nanoseconds > _TINY_NANOSECONDS
    most = (_FOR_CP if is_mended else _USUAL) * (2 if runner.settings.huber else 1)
    return most * min(1.0, _CHEAP_NANOSECONDS / problem.nanoseconds) ** 0.5


def _winner(
    runner: Runner, problem: Problem, task: Task, starts: Iterator[Start], most: float
) -> Generator[Outcome, None, Run]:
    """Of one heat after another, until two runs agree on the best."""
    if task.given is None and task.model.kind != "einsum":
        # On a large baseline, it alone finds the signal.
        starts = (Start(1, "nndsvd", []) if start.number == 1 else start for start in starts)
    size, runs = int(np.clip(most, _SMALLEST_HEAT, _HEAT)), list[Run]()
    for _ in range(max(1, round(most / size))):
        runs += yield from finalists(runner, problem, task, itertools.islice(starts, size), size)
        runs.sort(key=standing)
        best = runs[0].standing[0]
        is_agreed = len(runs) > 1 and runs[1].standing[0] <= (1 + _AGREEMENT) * best
        is_agreed &= not runner.settings.huber  # its minima are too many for that to mean much
        yield from dropped(runner, runs, kept=1)
        if is_agreed or runner.halt:
            break
    return runs[0]


def _from_a_sample(
    runner: Runner,
    problem: Problem,
    task: Task,
    starts: Iterator[Start],
    slices: Slices,
    rng: np.random.Generator,
) -> Run:
    starts = (start.cut_to(task, slices) for start in starts)
    run = _begun_on_a_sample(runner, problem, task, starts, slices, rng)
    # One look at the residual, for a rare kind of slice that the sample lacked.
    return mended(runner, runner.advanced(run, PAUSES[-1]), rng)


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
        leaders[:] = [min([run, *leaders], key=standing)]

    def on_all_the_data() -> Run:
        blocks = extended(runner, problem, task, slices, host_blocks(leaders[0].blocks()))
        return Run(problem, task, runner.settings, blocks)

    on_sample, part = dataclasses.replace(runner, watch=note), task.at(slices)
    try:
        with opened(sample_of(problem.dataset, slices), part.model) as sample:
            if fewer := slices_for(sample, part, rng):
                run = _from_a_sample(on_sample, sample, part, starts, fewer, rng)
            else:
                most = min(_ON_A_SAMPLE, 2 * _starts_for(runner, sample, part))
                list(_winner(on_sample, sample, part, starts, most))
                run = mended(on_sample, leaders[0], rng)
            on_sample.advanced(run, _ON_A_SAMPLE_PAUSE)
    except KeyboardInterrupt:
        if leaders and runner.watch:  # a checkpoint wants the best so far, as a fit of all the data
            runner.halt = "interrupted"
            runner.advanced(on_all_the_data())
        raise
    return on_all_the_data()
