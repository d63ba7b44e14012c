"""A run of the solver as a `Fit`."""

import numpy as np

from ..labels import Axes, labels_of
from ..options import Settings
from ..problem.starts.start import Task
from ..runs.run import Run
from .result import Fit, History


def fit_of(run: Run, settings: Settings, task: Task, axes: Axes | None) -> Fit:
    blocks, unknowns = run.result(), task.unknowns
    fixed = (unknowns.pins.get(k, k not in unknowns.free) for k in range(len(blocks)))
    loss, objective, seconds = run.history()
    return Fit(
        beta=settings.beta,
        alpha=settings.alpha,
        method=run.method,
        history=History(loss, seconds, objective if unknowns.strengths else None),
        stop_reason=run.stop_reason,
        labels=labels_of(axes),
        start_losses=np.array([run.loss]),
        n_observed=run.n_observed,
        _model=run.model,
        _parts=tuple(blocks),
        _weights=None,
        _floor=settings.floor,
        _eps=settings.eps,
        _strengths=unknowns.strengths,
        _names=task.names,
        _fixed=tuple(map(np.asarray, fixed)),
        _lenient=any(axis.lenient for axis in axes or ()),
        _fused=run.fused,
    )
