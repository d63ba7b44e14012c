"""A fitted model meets other data: it is judged on them, or finds their factor."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Backend, is_divided
from ..checks import mode_number
from ..diagnostics import passes as judging
from ..inputs.source import Source
from ..labels import Axis, Labels, axes_of
from ..layouts.engines import falling_back
from ..model import Model
from ..options import Settings, changed, refuse, settings_from
from ..problem.dataset import Data, backend_for, warn_if_unfinished, warn_of_empty_slices
from ..problem.scaling import HostBlocks, scaled_to_mean
from ..problem.starts.start import Task
from ..problem.task import Strengths, Unknowns, strengths_for
from ..problem.unreachable import within_reach
from ..runs.progress import progress_bar
from ..runs.runner import Attempt, mean_loss, solve_one


class Trained(NamedTuple):
    model: Model
    parts: HostBlocks
    weights: NDArray[Any] | None
    labels: Labels | None
    lenient: bool
    backend: Backend
    options: dict[str, Any]
    strengths: tuple[Strengths, ...]

    def blocks(self, weighted: int) -> HostBlocks:
        """The blocks, with any CP weights in block `weighted`."""
        scale = 1.0 if self.weights is None else self.weights
        return [part * scale if k == weighted else part for k, part in enumerate(self.parts)]

    def mode_number(self, mode: Any) -> int:
        return mode_number("mode", mode, len(self.model.shape), list(self.labels or ()))

    def settings(self, source: Source, options: Mapping[str, Any]) -> Settings:
        defaults = dict(self.options)
        if "backend" not in options and not source.is_sharded:
            stays = is_divided(source.values) and source.home[0] == self.backend.name
            device = source.home[1] if stays else self.backend.first_device
            defaults |= {"backend": self.backend.name, "device": device}
        settings = settings_from(defaults | dict(options))
        settings.dtype = backend_for(source, settings, self.backend.precision).precision
        return settings


@falling_back
def mean_divergence(trained: Trained, x: Any, mask: Any, cell_weights: Any) -> float:
    data = data_to_judge(trained, x, mask, cell_weights)
    return mean_loss(data, trained.model, trained.blocks(weighted=0))


@falling_back
def explained_share(trained: Trained, x: Any, mask: Any, cell_weights: Any) -> float:
    data = data_to_judge(trained, x, mask, cell_weights, reused=True)
    return judging.explained(data, trained.model, trained.blocks(weighted=0))


@falling_back
def losses_by_slice(
    trained: Trained, x: Any, mode: Any, mask: Any, cell_weights: Any
) -> NDArray[np.float64]:
    mode = trained.mode_number(mode)
    data = data_to_judge(trained, x, mask, cell_weights, dtype=trained.backend.wide_precision)
    return judging.slice_losses(data, trained.model, trained.blocks(weighted=0), mode)


def data_to_judge(
    trained: Trained, x: Any, mask: Any, cell_weights: Any, reused: bool = False, **options: Any
) -> Data:
    source = _alike(trained, "x", x, mask, cell_weights, along=None)
    return Data(source, trained.settings(source, {"max_iter": 0, **options}), reused)


@falling_back
def new_factor(trained: Trained, x_new: Any, mode: Any, options: Mapping[str, Any]) -> Array:
    refuse(options, "transform", ("init", "fixed", "n_starts", "checkpoint"))
    mode = trained.mode_number(mode)
    k, *others = trained.model.holders(mode)
    if others:
        raise ValueError(
            "transform needs a mode whose index is in only one block of the model, but that of "
            f"mode {mode} is in several. Choose another mode, or fit the new data with factorize."
        )
    source = _alike(trained, "x_new", x_new, options.get("mask"), options.get("cell_weights"), mode)
    model, settings = trained.model.resized(source.shape), trained.settings(source, options)
    unknowns = _only_free(trained, k, settings)

    # Every new slice starts as the average old one, with all components within reach.
    blocks = trained.blocks(weighted=0 if k else 1)
    average = blocks[k].mean(axis=model.terms[k].index(model.modes[mode]), keepdims=True)
    blocks[k] = np.broadcast_to(average, model.block_shapes[k])
    data = within_reach(Data(source, settings), Task(model, unknowns, blocks))
    with data.opened(model) as problem, progress_bar(settings, fits=1) as progress:
        warn_of_empty_slices(problem.survey, source, [mode])
        if not problem.mean:  # the answer is 0, and updates would chase it until they underflow
            blocks[k], unknowns = np.zeros_like(blocks[k]), Unknowns(free=())
            settings = changed(settings, max_iter=0, expects_convergence=False)
        elif not unknowns.strengths:  # a penalised model may lie far below the data
            blocks = scaled_to_mean(model, blocks, [k], problem.mean)
        run = solve_one(Attempt(problem, blocks, unknowns), settings, progress)
        factor = run.result()[k]
    warn_if_unfinished(settings, run.stop_reason)
    if options.keys() & {"backend", "device"} and not source.is_sharded:
        return factor
    with trained.backend.session():
        return trained.backend.place(factor)


def _only_free(trained: Trained, k: int, settings: Settings) -> Unknowns:
    """Block `k` has the fit's penalties, but for those that the settings give."""
    names = None if trained.model.kind == "einsum" else list(trained.labels or ())
    blocks = range(len(trained.parts))
    given = strengths_for(trained.model, settings, names, free=blocks)[k]
    fitted = trained.strengths[k] if trained.strengths else Strengths()
    own = Strengths(
        fitted.l1 if settings.l1 is None else given.l1,
        fitted.ridge if settings.ridge is None else given.ridge,
    )
    return Unknowns.of([k], [own if j == k else Strengths() for j in blocks])


def _alike(
    trained: Trained, name: str, x: Any, mask: Any, cell_weights: Any, along: int | None
) -> Source:
    """Data in the order and the shape of the fit, but for any new slices `along` a mode."""
    shape, axes = trained.model.shape, axes_of(trained.labels, trained.lenient)
    if axes:
        axes = tuple(Axis(None, a.name) if mode == along else a for mode, a in enumerate(axes))
    source = Source.of(x, mask, cell_weights, assumed=axes)
    if len(source.shape) == len(shape):
        source = source.lined_up(name, "the fit", axes)
    kept = [mode for mode in range(len(shape)) if mode != along]
    if len(source.shape) != len(shape) or any(source.shape[m] != shape[m] for m in kept):
        allowed = ""
        if along is not None:
            allowed = f" Only mode {along} may differ. For one slice, keep that axis with length 1."
        raise ValueError(f"{name} has shape {source.shape}, but the fit has {shape}.{allowed}")
    return source
