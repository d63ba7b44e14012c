"""The three ways to ask for a fit, on one engine."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from .files.results.saved import check_replaceable
from .fit import Fit
from .fit.best import BestSoFar
from .fit.checkpoint import checkpointing, resumed_start
from .layouts.engines import falling_back
from .model import Model
from .model.einsum import Shape
from .options import OPTIONS, Function, Options, showing_options, with_help_for
from .problem.preparation import prepare
from .problem.starts.start import refuse_copies_of_a_start, starts_for
from .problem.unreachable import reachable
from .runs.call import Call, warn_if_unfinished, warn_of_a_dead_model
from .settings import Settings


def _explaining_options(function: Function) -> Function:
    function.__doc__ = with_help_for(OPTIONS, function.__doc__)
    return showing_options(function)


@_explaining_options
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
    return _fit(x, lambda shape: Model.cp(shape, rank), options)


@_explaining_options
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
    return _fit(x, lambda shape: Model.tucker(shape, ranks), options)


@_explaining_options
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
    return _fit(x, lambda shape: Model.parse(model, shape, sizes), options, by_mode=False)


@falling_back
def _fit(
    x: Any, model_for: Callable[[Shape], Model], options: Mapping[str, Any], by_mode: bool = True
) -> Fit:
    settings = Settings.of(options)
    refuse_copies_of_a_start(settings)
    if settings.checkpoint is not None:
        check_replaceable(settings.checkpoint, "checkpoint")
    dataset, (task,) = prepare(x, settings, lambda shape: [model_for(shape)], by_mode)
    dataset = reachable(dataset, task)
    starts = starts_for(task, settings, np.random.default_rng(settings.seed))
    if resumed := resumed_start(dataset, task):
        starts = itertools.chain([resumed], itertools.islice(starts, 1, None))

    best, fits = BestSoFar(dataset, task), 1 if settings.searches else settings.n_starts
    with (
        checkpointing(settings.checkpoint, best) as watch,
        Call(settings, fits) as call,
    ):
        for outcome in call.outcomes(dataset, task, starts, watch):
            (watch or best.note)(outcome)
    warn_if_unfinished(settings, best.outcome())
    warn_of_a_dead_model(dataset, task, best.outcome())
    return best.fit()
