"""A fitted model meets other data, which must line up with it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ..backends import is_divided
from ..inputs.source import Source
from ..labels import Axis, axes_of
from ..layouts.engines import falling_back
from ..model import Model
from ..problem.blocks import HostBlocks, axes_within_a_slice, contributions, host_blocks
from ..problem.dataset import Dataset, backend_for
from ..problem.task import Task
from ..problem.unreachable import reachable
from ..settings import Settings

if TYPE_CHECKING:
    from .result import Fit

Result = TypeVar("Result")

_SUNKEN = {"float32": 1e-6, "float64": 1e-12}  # of the mean slice: a row there is at its bound


@falling_back
def measured(
    measure: Callable[[Dataset, Model, HostBlocks], Result],
    fit: "Fit",
    x: Any,
    options: Mapping[str, Any],
    along: int | None = None,
) -> Result:
    dataset = dataset_like(fit, "x", x, {"max_iter": 0, **options}, along)
    blocks = host_blocks(fit.blocks)
    if dataset.settings.beta <= dataset.settings.alpha:
        dataset = reachable(dataset, _with_sunken_rows_fixed(fit, blocks))
    return measure(dataset, fit._model, blocks)


def least_squares(fit: "Fit") -> dict[str, Any]:
    """The options for a measure that does not depend on the fit's own loss."""
    return {"alpha": 1, "beta": 2, "huber": None, "dtype": fit._backend.wide_precision}


def dataset_like(
    fit: "Fit", name: str, x: Any, options: Mapping[str, Any], along: int | None = None
) -> Dataset:
    """In the order and the shape of the fit, but for any new slices `along` a mode."""
    shape, axes = fit.shape, axes_of(fit.labels)
    if axes:
        axes = tuple(Axis(None, a.name) if mode == along else a for mode, a in enumerate(axes))
    source = Source.of(x, options.get("mask"), options.get("cell_weights"), assumed=axes)
    if len(source.shape) == len(shape):
        source = source.lined_up(name, "the fit", axes)
    kept = [mode for mode in range(len(shape)) if mode != along]
    if len(source.shape) != len(shape) or any(source.shape[m] != shape[m] for m in kept):
        allowed = ""
        if along is not None:
            allowed = f" Only mode {along} may differ. For one slice, keep that axis with length 1."
        raise ValueError(f"{name} has shape {source.shape}, but the fit has {shape}.{allowed}")
    return Dataset(source, _settings_like(fit, source, options), reused=along is None)


def _settings_like(fit: "Fit", source: Source, options: Mapping[str, Any]) -> Settings:
    backend = fit._backend
    defaults: dict[str, Any] = {"alpha": fit.alpha, "beta": fit.beta}
    defaults |= {"floor": fit._floor, "eps": fit._eps, "huber": fit._huber}
    if "backend" not in options and not source.is_sharded:
        stays = is_divided(source.values) and source.home[0] == backend.name
        device = source.home[1] if stays else backend.first_device
        defaults |= {"backend": backend.name, "device": device}
    settings = Settings.of({**defaults, "n_starts": 1, **options})
    precision = backend_for(source, settings, backend.precision).precision
    return dataclasses.replace(settings, dtype=precision)


@np.errstate(all="ignore")
def _with_sunken_rows_fixed(fit: "Fit", blocks: HostBlocks) -> Task:
    """A slice that was all zeros in the fitted data is as far out of reach as a fixed zero."""
    model, fixed, given = fit._model, list(fit._fixed), list(blocks)
    for k, parts in enumerate(contributions(model, blocks)):
        rows = parts.sum(axes_within_a_slice(model, k), keepdims=True)
        shares = rows / rows.mean()
        if (is_sunken := shares < _SUNKEN[fit._backend.precision]).any():
            fixed[k] = np.broadcast_to(fixed[k] | is_sunken, parts.shape)
            given[k] = np.where(is_sunken, shares * blocks[k].max(axis=0), blocks[k])
    return Task(model, tuple(fixed), given)
