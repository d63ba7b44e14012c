"""The picture of the course of fits."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from ..checks import one_of
from ..fit import Fit
from .figures import new_figure, open_grid


def history(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit], by: Literal["iteration", "time"] = "iteration"
) -> Any:
    """Plot the mean loss of one or several fits against iteration or time.

    A fit with a penalty shows its objective per cell, and its loss as a dashed line. To name the
    curves, pass a dict from names to fits.
    """
    by_time = one_of("by", by, ("iteration", "time")) == "time"
    named: Any = fits if isinstance(fits, Mapping | Sequence) else [fits]
    if isinstance(named, Sequence):
        named = {f"fit {i}": fit for i, fit in enumerate(named)}
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise TypeError("fits must be a Fit, or a list or a dict of one or more.")
    figure = new_figure(6.4, 4)
    [[axes]] = open_grid(figure, 1, 1)
    for name, fit in named.items():
        steps = fit.history.time if by_time else np.arange(fit.n_iter + 1)
        loss, objective = fit.history.loss / fit.n_observed, fit.history.objective / fit.n_observed
        if fit._strengths:
            prefix = f"{name}: " if len(named) > 1 else ""
            [line] = axes.plot(steps, objective, label=f"{prefix}objective")
            axes.plot(steps, loss, "--", color=line.get_color(), label=f"{prefix}loss")
        else:
            axes.plot(steps, loss, label=name)
    has_penalty = any(fit._strengths for fit in named.values())
    axes.set_xlabel("seconds" if by_time else "iteration")
    axes.set_ylabel("mean objective and loss" if has_penalty else "mean loss")
    if all(fit.history.loss[0] > 0 for fit in named.values()):
        axes.set_yscale("log")
    if len(axes.lines) > 1:
        axes.legend(frameon=False)
    return figure
