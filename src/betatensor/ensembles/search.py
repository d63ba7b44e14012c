"""Making the fits of an ensemble, rank by rank."""

import dataclasses
import math
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any, Literal, Unpack

import numpy as np

from ..checks import mode_number, one_or_several
from ..fit import Fit
from ..fit.from_run import fit_of
from ..fit.known import task_for
from ..inputs.source import Source
from ..labels import labels_of
from ..layouts.engines import falling_back
from ..messages import listed
from ..model import Model
from ..options import Options, changed, refuse, refuse_a_whole_start, settings_from
from ..problem.dataset import Data, backend_for, warn_of_a_dead_model, warn_of_empty_slices
from ..problem.problem import expected_iterations
from ..problem.scaling import HostBlocks, host_blocks
from ..problem.starts.partial import completed
from ..problem.starts.start import Series, Task, draws_for
from ..problem.task import Unknowns
from ..problem.unreachable import within_reach
from ..runs.executors import check_executor, fitter_for
from ..runs.progress import progress_bar
from ..runs.runner import Attempt, solve_one, starts_at_once
from ..solver.updates.scales import Floats, unit_columns
from .consensus import median, paired, reordered, silhouettes
from .resampling import Half, check_resample, resampled, resamples_for
from .result import Ensemble, RankFits

_FEW_CELLS = 2**15
_NANOSECONDS_PER_GROUP = 1e9  # its ranks end together, so an interrupt loses them all


@falling_back
def ensemble(
    x: Any,
    ranks: int | Iterable[int],
    *,
    resample: Literal["counts", "halves"] | None = None,
    mode: int | str = 0,
    executor: Executor | None = None,
    **options: Unpack[Options],
) -> Ensemble:
    """Fit CP many times at each rank, and measure how reproducible each component is.

    Print the result for a table, or index it by rank for the fits and their consensus.

    Parameters
    ----------
    x
        The data, as for `cp`. Sparse data stays sparse.
    ranks
        One rank, or several.
    resample
        How the data varies between fits. By default it does not, and only the random start does.
        With `"counts"`, each cell is redrawn from a Poisson distribution with the cell's value as
        its mean. With `"halves"`, each fit gets a random half of the samples; fits 0 and 1 have
        complementary halves, as do 2 and 3, and so on. Every rank gets the same resamples.
    mode
        The mode of the samples, by number or name. Components are compared in all the other modes.
    executor
        A `concurrent.futures.Executor` to run the fits on, such as a process pool or Dask's
        `client.get_executor()`. By default they run on this process's threads.
    **options
        As for a fit. `n_starts` is the number of fits at each rank, by default 20, and `max_time`
        limits each of them. `init` can be a dict of known factors or columns.
    """
    ranks = one_or_several(ranks)
    return in_order(dict(rank_by_rank(x, ranks, resample, mode, executor, options)), ranks)


def in_order(done: Mapping[int, RankFits], ranks: list[Any]) -> Ensemble:
    return Ensemble({rank: done[rank] for rank in sorted(done, key=ranks.index)})


def rank_by_rank(
    x: Any, ranks: list[Any], resample: Any, mode: Any, executor: Any, options: Mapping[str, Any]
) -> Generator[tuple[int, RankFits], None, None]:
    refuse(options, "ensemble", ("checkpoint", "race"))
    refuse_a_whole_start(options, "ensemble")
    settings = settings_from({"n_starts": 20, **options})
    if settings.n_starts < 2:
        raise ValueError(
            f"An ensemble compares fits, so n_starts must be at least 2, not {settings.n_starts}. "
            "For a single fit, use cp."
        )
    source = Source.of(x, settings.mask, settings.cell_weights)
    settings.dtype = backend_for(source, settings).precision
    tasks = [task_for(model, settings, source) for model in _models(ranks, source.shape)]
    mode = mode_number("mode", mode, len(source.shape), list(source.labels or ()))
    check_executor(executor, source, settings)
    data = Data(source, settings, reused=True)
    data.survey.check(settings.alpha, settings.beta, settings.floor)
    check_resample(resample, data, mode, tasks)
    warn_of_empty_slices(data.survey, source, range(len(source.shape)))
    data, rng = within_reach(data, tasks[0]), np.random.default_rng(settings.seed)
    resamples = resamples_for(resample, data, mode, rng)
    series = [
        Series(task, map(resampled, draws_for(task, settings, np.random.default_rng(s)), resamples))
        for task, s in zip(tasks, rng.integers(2**63, size=len(tasks)), strict=True)
    ]

    with (
        progress_bar(settings, len(tasks) * settings.n_starts) as progress,
        fitter_for(data, executor, progress) as fitter,
    ):
        for group in _groups(series, data):
            ranks = [task.model.block_shapes[0][1] for task, _ in group]
            progress.topic = f"{'rank' if len(ranks) == 1 else 'ranks'} {listed(ranks, most=8)}"
            for rank, (task, _), outcomes in zip(ranks, group, fitter(*group), strict=True):
                fits = [outcome.fit for outcome in outcomes]
                for number, half in enumerate(resamples):
                    if isinstance(half, Half):
                        labels = labels_of(half.axes(source))
                        fits[number] = dataclasses.replace(fits[number], labels=labels)
                if task.unknowns.strengths:
                    warn_of_a_dead_model(data.survey, fits[0]._model, fits[0].blocks)
                yield rank, _summary(data, task, fits, mode)


def _groups(series: list[Series], data: Data) -> list[list[Series]]:
    """On little data a low rank's fit is mostly Python, so threads run it beside higher ranks'."""
    groups, room = list[list[Series]](), 0.0
    for own in series:
        nanoseconds = _nanoseconds_side_by_side(own.task.model, data)
        if nanoseconds >= room:
            groups.append([])
            room = _NANOSECONDS_PER_GROUP
        groups[-1].append(own)
        room -= nanoseconds
    return groups


def _nanoseconds_side_by_side(model: Model, data: Data) -> float:
    """Roughly, of the passes of a rank's fits. Infinite if the rank is best fitted alone."""
    if not data.settings.tol or data.source.is_sharded or math.prod(model.shape) > _FEW_CELLS:
        return math.inf
    with data.opened(model) as problem:
        if starts_at_once(problem, data.settings) == 1:
            return math.inf
        return problem.nanoseconds * expected_iterations(data.settings, model)


def _models(ranks: list[Any], shape: tuple[int, ...]) -> list[Model]:
    if not ranks:
        raise ValueError("ranks is empty. Give one rank, or several, such as range(2, 9).")
    return list(dict.fromkeys(Model.cp(shape, rank) for rank in ranks))


@np.errstate(under="ignore")
def _summary(data: Data, task: Task, fits: list[Fit], mode: int) -> RankFits:
    others = [k for k in range(len(task.model.terms)) if k != mode]
    stacks = [unit_columns(_stack(fits, k))[0] for k in others]
    first = int(np.argmin([fit.objective / fit.n_observed for fit in fits]))
    masses = np.prod([block.sum(axis=0) for block in host_blocks(fits[first].blocks)], axis=0)

    # Known components keep their places, and the others follow from the largest down.
    is_known = np.zeros(len(masses), bool)
    for given in task.given or ():
        is_known |= ~np.isnan(given[0])
    has_fixed = any(fixed.any() for fixed in fits[0]._fixed)
    is_known &= has_fixed or task.names is not None
    places = np.arange(len(masses))
    places[~is_known] = places[~is_known][np.argsort(-masses[~is_known], kind="stable")]
    orders = paired(stacks, first, is_known)[:, places]
    stacks = reordered(stacks, orders)

    medians = dict(zip(others, map(median, stacks), strict=True))
    arranged = [fit._with_columns_in(order) for fit, order in zip(fits, orders, strict=True)]
    if has_fixed:
        medians = _at_fixed_scales(medians, arranged, mode)
    consensus = dataclasses.replace(_with_samples(data, task, medians, mode), _fixed=fits[0]._fixed)
    return RankFits(arranged, consensus, silhouettes(stacks))


def _stack(fits: list[Fit], k: int) -> Floats:
    return np.stack(host_blocks(fit.blocks[k] for fit in fits), axis=-1)


def _at_fixed_scales(units: dict[int, Any], fits: list[Fit], mode: int) -> dict[int, Any]:
    """A column with a positive fixed entry cannot be scaled to sum to 1, or take a scale."""
    blocks, fixed = host_blocks(fits[0].blocks), fits[0]._fixed
    is_anchored = np.array([(own & (b > 0)).any(0) for own, b in zip(fixed, blocks, strict=True)])
    stacks = {k: _stack(fits, k) for k in units}
    sums = [np.where(is_anchored[k, :, None], 1, own.sum(axis=0)) for k, own in stacks.items()]
    # Where the samples' column cannot take the component's scale, the first free column does.
    scales, medians = np.where(is_anchored[mode], median(np.prod(sums, 0)), 1), {}
    for k, stack in stacks.items():
        columns = np.where(is_anchored[k], median(stack), units[k] * scales)
        medians[k] = np.where(fixed[k], blocks[k], columns)
        scales = np.where(is_anchored[k], scales, 1)
    return medians


def _with_samples(data: Data, task: Task, medians: Mapping[int, Any], mode: int) -> Fit:
    """The model of these factors, with the samples' factor that fits the data best."""
    model, known = task.model, task.unknowns
    shape = model.block_shapes[mode]
    samples = np.full(shape, np.nan) if task.given is None else task.given[mode]
    given: HostBlocks = [medians.get(k, samples) for k in range(len(model.terms))]
    pins = {k: own for k, own in known.pins.items() if k == mode}
    unknowns = Unknowns((mode,) if mode in known.free else (), (), pins)
    settings = changed(data.settings, callback=None)
    with data.opened(model) as problem:
        if np.isnan(samples).any():
            given = completed(model, given, list(map(np.ones, model.block_shapes)), problem.mean)
        run = solve_one(Attempt(problem, given, unknowns), settings)
        return fit_of(run, settings, task._replace(unknowns=unknowns), data.source.axes)
