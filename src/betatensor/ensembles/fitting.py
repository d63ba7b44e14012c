"""Making the fits of an ensemble, rank by rank."""

import dataclasses
from collections.abc import Generator, Iterable, Mapping
from typing import Any, Literal, Unpack

import numpy as np

from ..checks import mode_number, one_of, whole_number
from ..fit import Fit
from ..labels import labels_of
from ..layouts.engines import falling_back
from ..model import Model
from ..options import Options, refuse, showing_options, with_starts
from ..problem.dataset import Dataset
from ..problem.preparation import prepare, within_limit
from ..problem.starts.start import starts_for
from ..problem.task import Task
from ..problem.unreachable import reachable
from ..runs.call import Call, warn_of_a_dead_model
from ..runs.run import Outcome
from ..settings import Settings
from .consensus import summary
from .resampling import Resample, resamples_for, suitable
from .result import Ensemble, RankFits

RESAMPLES = "auto", "counts", "halves", "samples"


@showing_options
@falling_back
def ensemble(
    x: Any,
    ranks: int | Iterable[int],
    *,
    resample: Literal["auto", "counts", "halves", "samples"] | None = "auto",
    block: int = 1,
    mode: int | str = 0,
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
        How the data varies between fits. With `"halves"`, each fit gets a random half of the
        samples; fits 0 and 1 have complementary halves, as do 2 and 3, and so on. With `"counts"`,
        each cell is redrawn from a Poisson distribution with the cell's value as its mean.
        `"samples"` is the bootstrap: as many samples are drawn with replacement. With None, only
        the random start varies. `"auto"` takes `"counts"` for whole numbers at β = 1, unless a
        rough fit shows more than 1.5 times Poisson's variance, and otherwise `"halves"`. With under
        ten samples it takes `"counts"` or else None. Every rank gets the same resamples.
    block
        For `"samples"`, the length of the runs of consecutive samples that are drawn together.
    mode
        The mode of the samples, by number or name. Components are compared in all the other modes.
    **options
        As for a fit. `n_starts` is the number of fits at each rank, by default 20, and `max_time`
        limits each of them. `init` can be a dict of known factors or columns or, with one rank, a
        `Fit`: every fit then starts from it, and the components keep its order.
    """
    return Ensemble(dict(rank_by_rank(x, ranks, resample, block, mode, options)))


def rank_by_rank(
    x: Any, ranks: Any, resample: Any, block: Any, mode: Any, options: Mapping[str, Any]
) -> Generator[tuple[int, RankFits], None, None]:
    ranks = within_limit(ranks if np.iterable(ranks) else [ranks])
    settings = _settings_for(options, len(ranks))
    if resample is not None:
        one_of("resample, if not None,", resample, RESAMPLES)
    if whole_number("block", block) > 1 and resample != "samples":
        raise ValueError(
            f"block needs resample='samples', not {resample!r}. Leave one of them out."
        )
    whole, tasks = prepare(
        x, settings, lambda shape: (Model.cp(shape, rank) for rank in ranks), keeps_all_fits=True
    )
    source, rng = whole.source, np.random.default_rng(settings.seed)
    mode = mode_number("mode", mode, len(source.shape), list(source.labels or ()))
    if resample == "auto":
        resample = suitable(whole, max(tasks, key=lambda task: task.model.entries), mode)
    resamples = resamples_for(resample, block, whole, mode, rng)

    with Call(settings, len(tasks) * settings.n_starts, is_one_fit=False) as call:
        for task, seed in zip(tasks, rng.integers(2**63, size=len(tasks)), strict=True):
            rank, dataset = task.model.block_shapes[0][1], reachable(whole, task)
            call.progress.topic = f"rank {rank}"
            drawn = zip(
                starts_for(task, settings, np.random.default_rng(seed)), resamples, strict=True
            )
            starts = (start._replace(**resample._asdict()) for start, resample in drawn)
            outcomes = sorted(call.outcomes(dataset, task, starts), key=lambda o: o.number)
            warn_of_a_dead_model(dataset, task, outcomes[0])
            fits = [_fit_of(o, task, dataset, resamples[o.number]) for o in outcomes]
            yield rank, summary(dataset, task, fits, mode)


def _settings_for(options: Mapping[str, Any], ranks: int) -> Settings:
    refuse(options, "ensemble", ("checkpoint", "race"))
    settings = Settings.of(with_starts(options, 20))
    if settings.n_starts < 2:
        raise ValueError(
            f"An ensemble compares fits, so n_starts must be at least 2, not {settings.n_starts}. "
            "For a single fit, use cp."
        )
    if isinstance(settings.init, str) or (settings.has_whole_start and ranks > 1):
        raise ValueError(
            "ensemble takes init only as a dict of known components, such as {0: catalogue}, or "
            "as a fit of its one rank. Give one of those, or leave init out."
        )
    return settings


def _fit_of(outcome: Outcome, task: Task, dataset: Dataset, resample: Resample) -> Fit:
    if not resample.slices:
        return Fit._of(outcome, task, dataset)
    fit = Fit._of(outcome, task.at(resample.slices), dataset)
    return dataclasses.replace(fit, labels=labels_of(dataset.source.axes_at(resample.slices)))
