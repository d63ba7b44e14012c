"""Fitting each candidate to part of the data, and scoring it on the rest."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from ..diagnostics.losses import mean_loss
from ..fit.core_consistency import core_consistency_of
from ..fit.matching import match_score
from ..layouts.engines import falling_back
from ..model import Model
from ..model.einsum import Shape
from ..options import Options, refuse, showing_options, with_starts
from ..problem.blocks import HostBlocks, host_blocks
from ..problem.dataset import Dataset
from ..problem.preparation import prepare
from ..problem.starts.start import refuse_copies_of_a_start, starts_for
from ..problem.unreachable import reachable
from ..runs.call import Call, warn_of_a_dead_model
from ..runs.run import Outcome
from ..settings import Settings
from .held_cells import checked_holdout
from .holdout import Split, split, without_empty_slices
from .result import Rank, RankSelection

_LARGEST_CORE = 10**6
_MOST_BACKGROUND, _LEAST_BACKGROUND = 0.1, 0.01  # as shares of the data's mean


@showing_options
@falling_back
def select_rank(
    x: Any,
    ranks: Iterable[int | Sequence[int]],
    *,
    holdout: float | Mapping[Any, int] | Any = 0.2,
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
    settings = _settings_for(options)
    whole, tasks = prepare(
        x, settings, lambda shape: _candidates(ranks, shape), keeps_all_fits=True
    )
    holdout, rng = checked_holdout(holdout, whole.source), np.random.default_rng(settings.seed)
    # All are scored on the same cells: those that the largest can model.
    largest = max(tasks, key=lambda task: task.model.entries)
    whole = reachable(whole, largest)
    parts = split(whole.source, holdout, rng)
    train = Dataset(parts.train, whole.settings, reused=True)
    tests = _tests(parts, whole, train, is_given=not isinstance(holdout, float | Mapping))

    rows = []
    with Call(settings, len(tasks) * settings.n_starts, is_one_fit=settings.race) as call:
        for task in tasks:
            call.progress.topic = f"rank {_rank_of(task.model)}"
            dataset = reachable(train, task)
            outcomes = call.outcomes(dataset, task, starts_for(task, settings, rng))
            best, *others = sorted(outcomes, key=lambda outcome: outcome.standing)
            warn_of_a_dead_model(dataset, task, best)
            background = _background(train, best.loss / best.n_observed)
            if dataset is not train:  # it cannot model some cells that another candidate can
                background = max(background, _LEAST_BACKGROUND * train.survey.mean)
            lifted = _lifted(best.model, host_blocks(best.blocks), background)
            losses = [mean_loss(test, *lifted) for test in tests]
            held_out_loss = np.average(losses, weights=parts.weights)
            rows.append((held_out_loss, *_figures(dataset, best, others)))
    return RankSelection(
        [_rank_of(task.model) for task in tasks], *map(np.array, zip(*rows, strict=True))
    )


def _settings_for(options: Mapping[str, Any]) -> Settings:
    refuse(options, "select_rank", ("checkpoint",))
    is_spectral = isinstance(options.get("init"), str)
    settings = Settings.of(with_starts(options, 1 if is_spectral else 3))
    is_usable = "fixed" not in options if is_spectral else not settings.has_whole_start
    if not is_usable:
        raise ValueError(
            "select_rank takes init only as a dict of known components, such as {0: catalogue}, or "
            "as 'nndsvd'; and fixed only together with such a dict. Give one, or leave both out."
        )
    refuse_copies_of_a_start(settings)
    return settings


def _candidates(ranks: Any, shape: Shape) -> Iterable[Model]:
    if not np.iterable(ranks) or isinstance(ranks, str):
        raise TypeError(f"ranks must list the candidates, such as range(1, 9), not {ranks!r}.")
    return ((Model.tucker if np.iterable(rank) else Model.cp)(shape, rank) for rank in ranks)


def _tests(parts: Split, whole: Dataset, train: Dataset, is_given: bool) -> list[Dataset]:
    settings = dataclasses.replace(whole.settings, max_iter=0, method="auto")
    sources = (without_empty_slices(test, whole, train, is_given) for test in parts.tests)
    tests = [Dataset(source, settings, reused=True) for source in sources]
    if not all(test.survey.observed for test in tests):
        raise ValueError(
            "holdout selects no observed cell of x that a fit could predict. Choose other cells, "
            "or shorter runs."
        )
    return tests


def _background(train: Dataset, train_loss: float) -> float:
    """What to add to a model, so that a few held-out counts where it is near 0 do not decide.

    Only zeros in the data drive a model there. The background must stay under the noise, or it
    would hide weak components. Poisson counts have a mean loss near 1/2, so for them this gives a
    tenth of the mean, up to about a tenth of a count, in whatever unit they come.
    """
    survey, alpha, beta = train.survey, train.settings.alpha, train.settings.beta
    # The cost of a model near 0 is infinite up to β = α, and that of any other error at α + 1.
    cost = min(1.0, alpha + 1 - beta)
    if cost <= 0 or not survey.zeros or train.settings.floor is not None or not survey.mean:
        return 0.0
    share, noise = 0.0, 2 * train_loss * survey.observed / survey.weight
    if noise > 0:
        relative = math.log(noise) - beta * math.log(survey.mean)
        share = _MOST_BACKGROUND * cost * math.exp(min(0.0, relative))
    return survey.mean * max(share, _LEAST_BACKGROUND if beta < alpha else 0.0)


def _lifted(model: Model, blocks: HostBlocks, background: float) -> tuple[Model, HostBlocks]:
    """The model plus a constant, which is one more component."""
    if not background:
        return model, blocks
    entry = background ** (1 / len(model.shape))
    factors = [
        np.pad(blocks[k], [(0, 0), (0, 1)], constant_values=entry) for k in model.factor_blocks
    ]
    if model.core_block is None:
        return Model.cp(model.shape, factors[0].shape[1]), factors
    core = np.pad(blocks[model.core_block], (0, 1))
    core.flat[-1] = 1
    return Model.tucker(model.shape, core.shape), [core, *factors]


def _figures(train: Dataset, best: Outcome, others: list[Outcome]) -> tuple[Any, ...]:
    """Those of `RankSelection` that follow the held-out loss."""
    stability = np.nan
    if others and best.model.kind == "cp":
        stability = float(np.mean([match_score(best.blocks, other.blocks) for other in others]))
    converged = best.stop_reason == "tol"
    return best.loss / best.n_observed, stability, _consistency(train, best), converged


def _rank_of(model: Model) -> Rank:
    return model.block_shapes[0][1] if model.kind == "cp" else model.block_shapes[0]


def _consistency(train: Dataset, outcome: Outcome) -> float:
    """Where it has a meaning, and its core is affordable; NaN elsewhere."""
    settings, model, blocks = train.settings, outcome.model, host_blocks(outcome.blocks)
    order = len(model.shape)
    is_plain_squares = not settings.obstacle_to_hals and train.source.weights is None
    if not (is_plain_squares and model.kind == "cp" and order > 2):
        return np.nan
    is_affordable = blocks[0].shape[1] ** order <= _LARGEST_CORE
    return core_consistency_of(train, blocks) if is_affordable else np.nan
