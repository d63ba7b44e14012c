"""Fitting each candidate to part of the data, and scoring it on the rest."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, Unpack

import numpy as np

from ..diagnostics.passes import core_consistency
from ..fit import Fit
from ..fit.known import task_for
from ..fit.matching import match_score
from ..inputs.source import Source
from ..layouts.engines import falling_back
from ..model import Model
from ..options import Options, changed, refuse, refuse_a_whole_start, settings_from
from ..problem.dataset import Data, backend_for, warn_of_a_dead_model
from ..problem.scaling import HostBlocks, host_blocks
from ..problem.starts.start import Series, draws_for
from ..runs.executors import Outcome, check_executor, fitter_for
from ..runs.progress import progress_bar
from .held_cells import checked_holdout
from .holdout import check_parts, split
from .result import Rank, RankSelection
from .scoring import held_out_losses

_LARGEST_CORE = 10**6


@falling_back
def select_rank(
    x: Any,
    ranks: Iterable[int | Sequence[int]],
    *,
    holdout: float | Mapping[Any, int] | Any = 0.2,
    executor: Executor | None = None,
    **options: Unpack[Options],
) -> RankSelection:
    """Compare ranks by fitting each to part of the data and measuring its loss on the rest.

    Print the result for a table, or read its `best_rank` and `elbow_rank`.

    Parameters
    ----------
    x
        The data, as for `cp`. Sparse data stays sparse.
    ranks
        The candidates: ints for CP, such as `range(1, 9)`, or tuples for Tucker.
    holdout
        The fraction of the data to hold out at random. If neighbouring cells share their noise, as
        in smoothed spectra, give `{mode: length}` instead: a fifth of the data is then held out in
        runs of that many consecutive cells along the mode. To choose the cells yourself, give a
        boolean array that broadcasts to the shape of `x` and is True for those to hold out.
    executor
        A `concurrent.futures.Executor` to run the fits on, as for `ensemble`.
    **options
        As for a fit. `n_starts` defaults to 3. `max_time` limits each start or, with `race`, each
        candidate. `init` can be `"nndsvd"`, for one start, or a dict of known factors or columns.

    Notes
    -----
    If the data has zeros and β < α + 1, as with the defaults, a small constant is added to each
    model before it is scored. Otherwise a few held-out counts where the model is near 0 would
    dominate the loss. For counts at β = 1 the constant is a tenth of the mean, up to about a tenth
    of a count.
    """
    is_spectral = isinstance(options.get("init"), str)
    refuse(options, "select_rank", ("checkpoint",))
    if not is_spectral or "fixed" in options:
        refuse_a_whole_start(options, "select_rank")
    settings = settings_from({"n_starts": 1 if is_spectral else 3, **options})
    source = Source.of(x, settings.mask, settings.cell_weights)
    models = _candidates(ranks, source.shape)
    tasks = [task_for(model, settings, source) for model in models]
    check_executor(executor, source, settings)
    holdout = checked_holdout(holdout, source)
    settings.dtype = backend_for(source, settings).precision
    rng = np.random.default_rng(settings.seed)
    whole = Data(source, settings)
    parts = split(whole, holdout, rng)

    train = Data(parts.train, settings, reused=True)
    scoring = changed(settings, max_iter=0, n_starts=1, method="auto")
    tests = [Data(test, scoring, reused=True) for test in parts.tests]
    if not isinstance(holdout, float):
        check_parts(whole, train, tests[0])
    rows, converged = [], []
    with (
        progress_bar(settings, len(models) * settings.n_starts) as progress,
        fitter_for(train, executor, progress) as fitter,
    ):
        for model, task in zip(models, tasks, strict=True):
            progress.topic = f"rank {_rank_of(model)}"
            (outcomes,) = fitter(Series(task, draws_for(task, settings, rng)))
            fits = _from_best_to_worst(outcomes)
            train_loss, (best, *others) = fits[0].mean_loss, [host_blocks(f.blocks) for f in fits]
            if task.unknowns.strengths:
                warn_of_a_dead_model(train.survey, model, best)
            scores = held_out_losses(tests, model, best, train, train_loss)
            stability = np.nan
            if others and model.kind == "cp":
                stability = float(np.mean([match_score(best, other) for other in others]))
            held_out_loss = np.average(scores, weights=parts.weights)
            rows.append((held_out_loss, train_loss, stability, _consistency(train, model, best)))
            converged.append(fits[0].converged)
    held_out, trained, stabilities, consistencies = np.array(rows).T
    return RankSelection(
        list(map(_rank_of, models)),
        held_out,
        trained,
        stabilities,
        consistencies,
        np.array(converged, bool),
    )


def _candidates(ranks: Any, shape: tuple[int, ...]) -> list[Model]:
    if not np.iterable(ranks) or isinstance(ranks, str):
        raise TypeError(f"ranks must list the candidates, such as range(1, 9), not {ranks!r}.")
    models = [(Model.tucker if np.iterable(rank) else Model.cp)(shape, rank) for rank in ranks]
    if not models:
        raise ValueError("ranks is empty. List the candidates, such as range(1, 9).")
    return models


def _rank_of(model: Model) -> Rank:
    return model.block_shapes[0][1] if model.kind == "cp" else model.block_shapes[0]


def _from_best_to_worst(outcomes: list[Outcome]) -> list[Fit]:
    return [outcome.fit for outcome in sorted(outcomes, key=lambda o: o.scaled_objective)]


def _consistency(train: Data, model: Model, blocks: HostBlocks) -> float:
    """Where it has a meaning, and its core is affordable; NaN elsewhere."""
    settings, order = train.settings, len(model.shape)
    is_plain_squares = (settings.alpha, settings.beta) == (1, 2) and train.source.weights is None
    if not (is_plain_squares and model.kind == "cp" and order > 2):
        return np.nan
    is_affordable = blocks[0].shape[1] ** order <= _LARGEST_CORE
    return core_consistency(train, blocks) if is_affordable else np.nan
