"""The three ways to ask for a fit, on one engine."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, Unpack

import numpy as np

from .fit import Fit
from .fit.checkpoint import Checkpoint
from .fit.from_run import fit_of
from .fit.known import task_for
from .inputs.source import Source
from .labels import Axes
from .layouts.engines import falling_back
from .model import Model
from .options import OPTIONS, Options, Settings, settings_from, with_help_for
from .problem.dataset import (
    Data,
    warn_if_unfinished,
    warn_of_a_dead_model,
    warn_of_empty_slices,
)
from .problem.starts.start import Series, Task, draws_for, run_all
from .problem.unreachable import within_reach
from .runs.progress import progress_bar
from .runs.run import Run
from .runs.runner import Runner

Function = TypeVar("Function", bound=Callable[..., Fit])


def _showing_options(function: Function) -> Function:
    """Spell out the options for `help` and notebooks, which do not follow `Unpack`."""
    signature = inspect.signature(function)
    keywords = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=option.default)
        for name, option in OPTIONS.items()
    ]
    parameters = [*list(signature.parameters.values())[:-1], *keywords]
    function.__dict__["__signature__"] = signature.replace(parameters=parameters)
    function.__doc__ = with_help_for(OPTIONS, function.__doc__)
    return function


@_showing_options
def cp(x: Any, rank: int, **options: Unpack[Options]) -> Fit:
    """Fit a nonnegative CP (PARAFAC) model: a sum of `rank` outer products.

    The result has one factor matrix for each *mode* (axis) of `x`, with a column for each
    component. For a matrix, this is nonnegative matrix factorization (NMF). The default loss suits
    counts; pass `beta=2` for least squares.

    Parameters
    ----------
    x
        The data: a dense, sparse, labelled or Dask array with two or more modes. A *cell* (entry)
        that is NaN counts as missing. Negative cells are allowed only with `beta=2`.
    rank
        The number of components.
    """
    return _fit(x, lambda shape: Model.cp(shape, rank), options, fixes_modes=True)


@_showing_options
def tucker(x: Any, ranks: int | Sequence[int], **options: Unpack[Options]) -> Fit:
    """Fit a nonnegative Tucker model: a core tensor, multiplied by one factor matrix per mode.

    Parameters
    ----------
    x
        The data, as for `cp`.
    ranks
        The number of components in each mode, which is the shape of the core. A single number
        applies to all modes.
    """
    return _fit(x, lambda shape: Model.tucker(shape, ranks), options, fixes_modes=True)


@_showing_options
def factorize(x: Any, model: str, sizes: Mapping[str, int], **options: Unpack[Options]) -> Fit:
    """Fit a nonnegative model that is written as an einsum, such as a tensor train.

    The arrays to be fitted, one for each operand of the einsum, are called *blocks*. No block can
    appear twice. They are updated, and returned in `Fit.blocks`, in the order written.

    Parameters
    ----------
    x
        The data, as for `cp`.
    model
        The subscripts, as for `numpy.einsum`: `"ia,ajb,bk->ijk"` is a tensor train.
    sizes
        The length of each index that is summed over, such as `{"a": 4, "b": 3}`.
    """
    return _fit(x, lambda shape: Model.parse(model, shape, sizes), options, fixes_modes=False)


@falling_back
def _fit(
    x: Any,
    model_for: Callable[[tuple[int, ...]], Model],
    options: Mapping[str, Any],
    fixes_modes: bool,
) -> Fit:
    settings = settings_from(options)
    source = Source.of(x, settings.mask, settings.cell_weights)
    model = model_for(source.shape)
    task, runs = task_for(model, settings, source, fixes_modes), list[Run]()
    best = functools.partial(_best, runs, settings, task, source.axes)
    checkpoint = Checkpoint(settings.checkpoint, best)
    whole = Data(source, settings)
    data = within_reach(whole, task)
    with (
        data.opened(model) as problem,
        progress_bar(settings, settings.n_starts) as progress,
        checkpoint,
    ):
        warn_of_empty_slices(whole.survey, source, range(len(model.shape)))
        draws = draws_for(task, settings, np.random.default_rng(settings.seed))
        runner = Runner(settings, progress, checkpoint.write_if_due, runs=runs)
        run_all(runner, data, [problem], Series(task, draws))
        fit = best()
    assert fit is not None
    warn_if_unfinished(settings, fit.stop_reason)
    if task.unknowns.strengths and fit.n_iter:
        warn_of_a_dead_model(problem.survey, model, fit.blocks)
    return fit


def _best(runs: list[Run], settings: Settings, task: Task, axes: Axes | None) -> Fit | None:
    begun = sorted((run.snapshot() for run in list(runs) if run.latest), key=lambda run: run.number)
    if not begun:
        return None
    best = fit_of(min(begun, key=lambda run: run.scaled_objective), settings, task, axes)
    return dataclasses.replace(best, start_losses=np.array([run.loss for run in begun]))
