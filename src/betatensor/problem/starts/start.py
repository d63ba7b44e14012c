"""What a call asks to be fitted, and how each of its starts is made."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...inputs.source import Source
from ...model import Model
from ...options import Settings, changed
from ...runs.runner import Attempt, Runner, solve_one, starts_at_once
from ..dataset import Data, refuse_all_zeros
from ..problem import Prepared
from ..scaling import HostBlocks, host_blocks, scaled_to_mean
from ..task import Unknowns
from .partial import completed
from .spectral import nndsvd_start

_WARM_UP = 10  # iterations


class Task(NamedTuple):
    model: Model
    unknowns: Unknowns
    given: HostBlocks | None = None  # NaN where it is to be drawn
    names: tuple[str | None, ...] | None = None  # of the components

    @property
    def is_partial(self) -> bool:
        return any(np.isnan(block).any() for block in self.given or ())


class Draw(NamedTuple):
    """All that is random about one start. It is small, so that it can travel to a worker."""

    blocks: HostBlocks
    resample: Callable[[Source], Source] | None = None


class Series(NamedTuple):
    """The starts of one task."""

    task: Task
    draws: Iterable[Draw]


def drawn(model: Model, rng: np.random.Generator) -> HostBlocks:
    return [rng.random(shape) + 0.01 for shape in model.block_shapes]


def draws_for(task: Task, settings: Settings, rng: np.random.Generator) -> Iterator[Draw]:
    is_random = settings.init is None or task.is_partial
    for _ in range(settings.n_starts):
        yield Draw(drawn(task.model, rng) if is_random else [])


def run_all(runner: Runner, data: Data, problems: Sequence[Prepared], *series: Series) -> None:
    """Each problem is `data` as it is open for one series. Their starts take turns."""
    refuse_all_zeros(problems[0])
    attempts = (
        functools.partial(_attempt, data, problem, own.task, draw)
        for draws in zip(*(own.draws for own in series), strict=True)
        for problem, own, draw in zip(problems, series, draws, strict=True)
    )
    runner.solve(attempts, min(starts_at_once(problem, data.settings) for problem in problems))


def _attempt(data: Data, problem: Prepared, task: Task, draw: Draw) -> Attempt:
    settings, unknowns = data.settings, task.unknowns
    if draw.resample is not None:
        data = data.resampled(draw.resample)
        problem = data.prepared(task.model.resized(data.source.shape))
        if not problem.survey.positive:
            raise ValueError(
                "One resample of x has no positive cell, so there is nothing to fit. With "
                "resample='counts', x must hold raw counts, not small fractions. With 'halves', "
                "drop the samples that are all zeros. Or leave resample out."
            )
    if task.given is not None and not draw.blocks:
        return Attempt(problem, task.given, unknowns)
    if task.given is not None:
        blocks = completed(
            problem.model, _sized_like(draw.blocks, task.given), draw.blocks, problem.mean
        )
    elif settings.init == "nndsvd":
        blocks = nndsvd_start(data.source, problem.model, problem.mean)
    else:
        blocks = scaled_to_mean(problem.model, draw.blocks, range(len(draw.blocks)), problem.mean)
    # Where most cells are missing, iterations without a penalty would overfit.
    if unknowns.strengths and 2 * problem.survey.observed >= math.prod(problem.model.shape):
        blocks = _warmed_up(Attempt(problem, blocks, unknowns._replace(strengths=())), settings)
    return Attempt(problem, blocks, unknowns)


def _sized_like(drawn: HostBlocks, given: HostBlocks) -> HostBlocks:
    """A resampling may have left out rows of a block of which nothing is given."""
    return [block[: len(own)] for own, block in zip(drawn, given, strict=True)]


def _warmed_up(unpenalised: Attempt, settings: Settings) -> HostBlocks:
    """A penalty removes components that are still alike, and they cannot return."""
    brief = changed(settings, max_iter=min(settings.max_iter, _WARM_UP), callback=None, race=False)
    return host_blocks(solve_one(unpenalised, brief).result())
