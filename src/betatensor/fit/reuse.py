"""A fitted model meets other data: `Fit.score` and `Fit.transform`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Backend, to_numpy
from ..checks import mode_number
from ..intake.labels import Axis, Labels, axes_of
from ..intake.source import Source
from ..model import Model
from ..options import Settings, refuse, settings_from
from ..solver.driver import Run, mean_loss, solve
from ..solver.opening import Data, warn_of_empty_slices
from ..solver.progress import progress_bar
from ..solver.start import HostBlocks, scaled_to_mean
from .reach import within_reach


class Trained(NamedTuple):
    model: Model
    parts: HostBlocks
    weights: NDArray[Any] | None
    labels: Labels | None
    backend: Backend
    options: dict[str, Any]

    def blocks(self, weighted: int) -> HostBlocks:
        """The blocks, with any CP weights in block `weighted`."""
        scale = 1.0 if self.weights is None else self.weights
        return [part * scale if k == weighted else part for k, part in enumerate(self.parts)]

    def settings(self, source: Source, options: Mapping[str, Any]) -> Settings:
        defaults = self.options | {"dtype": self.backend.precision}
        if "backend" not in options and not source.is_sharded:
            defaults |= {"backend": self.backend.name, "device": self.backend.device}
        return settings_from(defaults | dict(options))


def mean_divergence(trained: Trained, x: Any, mask: Any, cell_weights: Any) -> float:
    source = _alike(trained, "x", x, mask, cell_weights, along=None)
    data = Data(source, trained.settings(source, {"max_iter": 0}))
    return mean_loss(data, trained.model, trained.blocks(weighted=0))


def new_factor(trained: Trained, x_new: Any, mode: Any, options: Mapping[str, Any]) -> Array:
    refuse(options, "transform", ("init", "fixed", "n_starts", "checkpoint"))
    mode = mode_number("mode", mode, len(trained.model.shape), list(trained.labels or ()))
    k, *others = trained.model.holders(mode)
    if others:
        raise ValueError(f"transform needs a mode that one block carries, but {mode} has several.")
    source = _alike(trained, "x_new", x_new, options.get("mask"), options.get("cell_weights"), mode)
    model, settings = trained.model.resized(source.shape), trained.settings(source, options)

    # Every new slice starts as the average old one, with all components within reach.
    blocks = trained.blocks(weighted=0 if k else 1)
    average = blocks[k].mean(axis=model.terms[k].index(model.modes[mode]), keepdims=True)
    blocks[k] = np.broadcast_to(average, model.block_shapes[k])
    runs: list[Run] = []
    data = within_reach(Data(source, settings), model, blocks, [k])
    with data.opened(model) as problem, progress_bar(settings, fits=1) as progress:
        warn_of_empty_slices(problem, source.labels, [mode])
        if problem.mean:
            blocks = scaled_to_mean(model, blocks, [k], problem.mean)
        solve(problem, settings, [blocks], [k], runs, progress)
        factor = runs[0].blocks()[k]
    if not source.is_sharded:
        return factor
    with trained.backend.session():
        return trained.backend.adopt(to_numpy(factor))


def _alike(
    trained: Trained, name: str, x: Any, mask: Any, cell_weights: Any, along: int | None
) -> Source:
    """Data in the order and the shape of the fit, but for any new slices `along` a mode."""
    shape, axes = trained.model.shape, axes_of(trained.labels)
    if axes:
        axes = tuple(Axis(None, a.name) if mode == along else a for mode, a in enumerate(axes))
    source = Source.of(x, mask, cell_weights, assumed=axes)
    if len(source.shape) == len(shape):
        source = source.lined_up(name, "the fit", axes)
    kept = [mode for mode in range(len(shape)) if mode != along]
    if len(source.shape) != len(shape) or any(source.shape[m] != shape[m] for m in kept):
        allowed = "" if along is None else f" Only mode {along} may differ; keep it for one slice."
        raise ValueError(f"{name} has shape {source.shape}, but the fit has {shape}.{allowed}")
    return source
