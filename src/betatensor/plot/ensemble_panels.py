"""The picture of an ensemble."""

from typing import Any

import numpy as np

from ..ensembles.result import LEAST_MEAN_STABILITY, LEAST_STABILITY, Ensemble
from .figures import new_figure, open_grid

_SPREAD = 0.18  # of a rank's dots, to either side of it


def ensemble(ensemble: Ensemble) -> Any:
    """Plot an ensemble's loss and stability against rank, with a dot for each fit or component.

    The lines join the median losses and the mean stabilities. A fit that did not converge is red.
    """
    if not isinstance(ensemble, Ensemble):
        raise TypeError(
            f"plot.ensemble needs the result of ensemble, not {type(ensemble).__name__}."
        )
    figure, ranks = new_figure(6.4, 5.6), sorted(ensemble.ranks)
    upper, lower = open_grid(figure, 2, 1, sharex=True)[:, 0]
    losses = [np.array([fit.mean_loss for fit in ensemble[rank].fits]) for rank in ranks]
    for rank, of_fits in zip(ranks, losses, strict=True):
        colors = ["C0" if fit.converged else "C3" for fit in ensemble[rank].fits]
        stability = ensemble[rank]._learnt_stability
        upper.scatter(_around(rank, len(of_fits)), of_fits, 10, colors, alpha=0.5, linewidths=0)
        lower.scatter(_around(rank, len(stability)), stability, 22, "C0", alpha=0.7, linewidths=0)
    upper.plot(ranks, list(map(np.median, losses)), color="0.3", linewidth=1)
    lower.plot(
        ranks,
        [ensemble[r]._learnt_stability.mean() for r in ranks],
        color="0.3",
        linewidth=1,
        label="mean",
    )
    for level, name, style in (
        (LEAST_MEAN_STABILITY, "limit for the mean", "--"),
        (LEAST_STABILITY, "limit for any component", ":"),
    ):
        lower.axhline(level, color="0.6", linestyle=style, linewidth=1, label=name)
    if (stable := ensemble.stable_rank) is not None:
        for axes in (upper, lower):
            axes.axvspan(
                stable - 0.35, stable + 0.35, color="C1", alpha=0.15, linewidth=0, zorder=0
            )
    upper.set_title("No rank is stable" if stable is None else f"The stable rank is {stable}")
    upper.set_ylabel("loss per cell of each fit")
    if 0 < 30 * min(map(min, losses)) < max(map(max, losses)):
        upper.set_yscale("log")
    lower.set(
        xlabel="rank",
        ylabel="stability of each component",
        ylim=(min(0, lower.get_ylim()[0]), 1.05),
    )
    lower.locator_params("x", integer=True, min_n_ticks=1)
    figure.legend(frameon=False, fontsize=8, loc="outside lower center", ncols=3)
    figure.align_ylabels([upper, lower])
    return figure


def _around(rank: int, count: int) -> Any:
    return rank + _SPREAD * np.linspace(-1, 1, count + 2)[1:-1]
