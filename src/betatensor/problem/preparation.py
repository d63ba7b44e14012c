"""From the arguments of a call to its data and its tasks. Every cheap check comes first."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any

from ..checks import check_memory
from ..inputs.source import Source
from ..model import Model
from ..model.einsum import Shape, without
from ..settings import Settings
from .dataset import Dataset, backend_for
from .known import task_for
from .task import Task

_MOST_MODELS = 1000  # of one call
_COPIES_IN_A_RUN, _COPIES_OF_A_RESULT, _GRAM_MATRICES = 12, 2, 3


def prepare(
    x: Any,
    settings: Settings,
    models_for: Callable[[Shape], Iterable[Model]],
    by_mode: bool = True,
    keeps_all_fits: bool = False,
) -> tuple[Dataset, list[Task]]:
    """Unless they go `by_mode`, the keys of the options are the positions of blocks."""
    source = Source.of(x, settings.mask, settings.cell_weights)
    models = list(dict.fromkeys(within_limit(models_for(source.shape))))
    _check_memory(models, settings, keeps_all_fits)
    tasks = [task_for(model, settings, source, by_mode) for model in models]
    # A resample has the precision of the whole, whatever its own type.
    settings = dataclasses.replace(settings, dtype=backend_for(source, settings).precision)
    dataset = Dataset(source, settings, reused=keeps_all_fits)
    dataset.check()
    if not (dataset.survey.nonzeros if tasks[0].having("signed") else dataset.survey.positive):
        found = "has no positive cell" if dataset.survey.negative else "is all zeros"
        raise ValueError(f"x {found} where it is observed, so there is nothing to fit.")
    dataset.warn_of_empty_slices(range(len(source.shape)))
    return dataset, tasks


def within_limit(candidates: Iterable[Any]) -> list[Any]:
    listed = list(itertools.islice(candidates, _MOST_MODELS + 1))
    if not listed:
        raise ValueError("ranks is empty. List the candidates, such as range(1, 9).")
    if len(listed) > _MOST_MODELS:
        raise ValueError(
            f"ranks is past the limit of {_MOST_MODELS:,} candidates, which bounds the memory and "
            "the time of one call. List fewer, such as range(1, 9)."
        )
    return listed


def _check_memory(models: list[Model], settings: Settings, keeps_all_fits: bool) -> None:
    largest = max(models, key=lambda model: model.entries)
    ranks = [largest.sizes[i] for i in without("".join(largest.sizes), largest.modes)]
    rank, runs = max(ranks, default=1), settings.n_starts if settings.race else 1
    entries = runs * _COPIES_IN_A_RUN * largest.entries + _GRAM_MATRICES * rank**2
    if keeps_all_fits:
        entries += _COPIES_OF_A_RESULT * settings.n_starts * sum(model.entries for model in models)
    what = f"Fitting shape {largest.shape} at rank {rank:,}"
    what += f" with n_starts={settings.n_starts}" * (keeps_all_fits or settings.race)
    check_memory(what, 8 * entries, "Lower the rank or the starts, or check the shape of x.")
