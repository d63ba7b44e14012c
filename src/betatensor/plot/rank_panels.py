"""The pictures that compare ranks: of `select_rank`, and of an ensemble."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..ensembles.result import LEAST_MEAN_STABILITY, LEAST_STABILITY, Ensemble
from ..selection import RankSelection
from .figures import check_kind, new_figure, open_grid
from .scales import scale_for

_SPREAD = 0.18  # of a rank's dots, to either side of it
_RING = {"color": "C1", "fillstyle": "none", "markersize": 14}


def rank_selection(selection: RankSelection) -> Any:
    """Plot the held-out loss of each candidate of `select_rank`.

    Further panels show the stability and the core consistency, if they were computed. A core
    consistency below 0 is drawn at 0, as a triangle with its value. A cross marks a fit that has
    not converged.
    """
    check_kind("selection", selection, RankSelection, "the result of select_rank")
    panels = {"held-out loss": selection.held_out_loss}
    if np.isfinite(selection.stability).any():
        panels["agreement of starts"] = selection.stability
    has_cores = not np.isnan(selection.core_consistency).all()
    if has_cores:
        # It can collapse to minus millions, beside which 100 and 0 would look alike.
        panels["core consistency (%)"] = np.maximum(selection.core_consistency, 0)
    figure = new_figure(6.4, 1 + 2.2 * len(panels))
    column = open_grid(figure, len(panels), 1, sharex=True)[:, 0]
    names = ["×".join(map(str, np.atleast_1d(rank))) for rank in selection.ranks]
    best, elbow = map(selection.ranks.index, (selection.best_rank, selection.elbow_rank))
    for axes, (title, values) in zip(column, panels.items(), strict=True):
        axes.plot(values, "o-")
        axes.axvline(best, color="0.6", linestyle=":", label=f"best: {names[best]}")
        axes.plot(elbow, values[elbow], "o", label=f"elbow: {names[elbow]}", **_RING)
        axes.set_xticks(range(len(names)), names, rotation=45 * (len("".join(names)) > 50))
        axes.tick_params(labelbottom=True)
        axes.set_ylabel(title)
    if has_cores:
        _mark_collapses(column[-1], selection.core_consistency)
    if not selection.converged.all():
        unfinished = np.flatnonzero(~selection.converged)
        losses = selection.held_out_loss[unfinished]
        column[0].plot(unfinished, losses, "x", color="C3", markersize=10, label="not converged")
    column[0].set_yscale(scale_for(selection.held_out_loss))
    column[0].legend(frameon=False)
    column[0].set_title(selection._remark or "", fontsize="small")
    column[-1].set_xlabel("rank")
    figure.align_ylabels(column)
    return figure


def _mark_collapses(axes: Any, consistency: NDArray[np.float64]) -> None:
    collapsed = np.flatnonzero(consistency < 0)
    axes.plot(collapsed, np.zeros(len(collapsed)), "v", color="C3", markersize=10)
    for k in collapsed:
        axes.text(k, -10, f"{consistency[k]:.3g}", color="C3", fontsize=7, ha="center", va="top")
    axes.set(ylim=(-22 if len(collapsed) else -8, 108), yticks=range(0, 101, 25))


def ensemble(ensemble: Ensemble) -> Any:
    """Plot an ensemble's loss and stability against rank, with a dot for each fit or component.

    The lines join the median losses and the mean stabilities. A fit that did not converge is red.
    """
    check_kind("ensemble", ensemble, Ensemble, "the result of ensemble")
    figure, ranks = new_figure(6.4, 5.6), sorted(ensemble.ranks)
    upper, lower = open_grid(figure, 2, 1, sharex=True)[:, 0]
    losses = [[fit.mean_loss for fit in ensemble[rank].fits] for rank in ranks]
    stabilities = [ensemble[rank]._learnt_stability for rank in ranks]
    for rank, of_fits, stability in zip(ranks, losses, stabilities, strict=True):
        colors = ["C0" if fit.converged else "C3" for fit in ensemble[rank].fits]
        upper.scatter(_around(rank, len(of_fits)), of_fits, 10, colors, alpha=0.5, linewidths=0)
        lower.scatter(_around(rank, len(stability)), stability, 22, "C0", alpha=0.7, linewidths=0)
    upper.plot(ranks, list(map(np.median, losses)), color="0.3", linewidth=1)
    lower.plot(ranks, list(map(np.mean, stabilities)), color="0.3", linewidth=1, label="mean")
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
    upper.set(ylabel="loss per cell of each fit", yscale=scale_for(np.concatenate(losses)))
    lower.set(xlabel="rank", ylabel="stability of each component")
    lower.set_ylim(min(0, lower.get_ylim()[0]), 1.05)
    lower.locator_params("x", integer=True, min_n_ticks=1)
    figure.legend(frameon=False, fontsize=8, loc="outside lower center", ncols=3)
    figure.align_ylabels([upper, lower])
    return figure


def _around(rank: int, count: int) -> Any:
    return rank + _SPREAD * np.linspace(-1, 1, count + 2)[1:-1]
