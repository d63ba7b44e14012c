"""The picture of the losses of slices."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extras import require
from ..fit import Fit
from .figures import check_kind, new_figure, open_grid
from .outliers import Slices, judged_slices
from .scales import label_text, positions_by_mode, scale_for, tick_positions

_MOST_NAMED = 10
_MOST_TICKS = 30
_MANY_POINTS = 1000


def slice_losses(
    fit: Fit,
    x: Any,
    mode: int | str | None = None,
    *,
    mask: Any = None,
    cell_weights: Any = None,
) -> Any:
    """Plot the loss per observed cell of each slice, such as each sample, and label the outliers.

    Each mode has two panels: the slices in their order, and against their mean value. A slice is an
    outlier if it fits much worse than others with a similar mean, or if it has a component to
    itself.

    Parameters
    ----------
    fit
        A fit of any model.
    x
        The data. Sparse data stays sparse.
    mode
        A mode's number or name; by default all modes.
    mask, cell_weights
        As for the fit. With weights, losses and means are weighted averages.

    Notes
    -----
    Slices with larger values tend to have larger losses, so each is compared with the *typical*
    loss for its mean: a running median over the 31 to 101 slices that are nearest in mean, with a
    robust straight line at each end.

    A slice is an outlier if its loss is over 1.25 times the typical loss, and over 3.5 deviations
    above it on a log scale. Among n slices, √(2 ln n) replaces 3.5 if it is larger. The ten
    outliers furthest above the typical loss are labelled, with their ratio to it.

    - A deviation is 1.48 times the median distance from the typical loss, and at least √(2 /
      cells), so that a few noisy cells do not make an outlier. In data that is mostly zeros, at
      most ten cells are counted for each nonzero.
    - The two slices with the largest means are not outliers if their loss is in line with that of
      the third largest, scaled up to their mean.

    A slice that has a component to itself fits well. So in CP and Tucker a slice is also an
    outlier, and is labelled first, if its leverage (`Fit.leverages`) is over 0.95 and over twice
    the mean, even when the larger slices are scaled down to the median size.

    Slices with no observed cell are left out, and so are slices of zeros that the model fits. With
    fewer than six slices, none is called an outlier.
    """
    check_kind("fit", fit, Fit, "a Fit")
    require("matplotlib.pyplot", "plot")  # before the passes over the data
    modes = list(range(len(fit.shape))) if mode is None else [fit._mode_number(mode)]
    judged = judged_slices(fit, x, modes, {"mask": mask, "cell_weights": cell_weights})
    names, labels = zip(*fit._axes().items(), strict=True)
    positions = positions_by_mode(fit._axes(), categories=None)
    figure = new_figure(10, 2.3 * len(modes) + 0.5)
    grid = open_grid(figure, len(modes), 2, sharey="row", width_ratios=[3, 2])
    for (in_order, by_mean), m, slices in zip(grid, modes, judged, strict=True):
        in_order.set_title(_heading(names[m], slices), loc="left", fontsize=11, parse_math=False)
        _draw_in_order(in_order, slices, labels[m], positions[m])
        _draw_by_mean(by_mean, slices)
        _name_outliers(by_mean, slices, labels[m])
    figure.align_ylabels(grid[:, 0])
    return figure


def _heading(name: str, slices: Slices) -> str:
    count, outlying = np.isfinite(slices.losses).sum(), len(slices.outlying)
    if np.isnan(slices.typical).all():
        return f"{name}: too few slices to judge"
    return f"{name}: {outlying or 'none'} of {count:,} outlying"


def _draw_in_order(
    axes: Any, slices: Slices, labels: NDArray[Any], positions: NDArray[Any] | None
) -> None:
    places = np.arange(len(labels)) if positions is None else positions
    _draw_points(axes, places, slices)
    if positions is not None:
        tick_positions(axes, positions, most=8)
    else:
        ticked = places[:: math.ceil(len(labels) / _MOST_TICKS)]
        names = [label_text(label) for label in labels[ticked]]
        is_crowded = len(names) * (max(map(len, names)) + 1) > 70
        axes.set_xticks(ticked, names, rotation=90 * is_crowded, parse_math=False)
    axes.set_ylabel("loss per cell", fontsize=9)
    axes.set_yscale(scale_for(slices.losses))
    axes.tick_params(which="minor", labelleft=False)


def _draw_by_mean(axes: Any, slices: Slices) -> None:
    _draw_points(axes, slices.means, slices)
    order = np.argsort(slices.means)
    axes.plot(slices.means[order], slices.typical[order], color="0.3", linewidth=1)
    axes.set_xscale(scale_for(slices.means))
    if axes.get_xscale() == "linear":
        axes.locator_params("x", nbins=5)
    axes.tick_params(which="minor", labelbottom=False)
    axes.set_xlabel("the slice's mean; the line is the typical loss", fontsize=8)


def _draw_points(axes: Any, places: NDArray[Any], slices: Slices) -> None:
    outlying = slices.outlying
    style: dict[str, Any] = {"markersize": 4, "alpha": 0.7}
    if len(places) > _MANY_POINTS:
        style = {"markersize": 2, "alpha": 0.3, "rasterized": True}
    axes.plot(places, slices.losses, "o", color="C0", markeredgewidth=0, **style)
    axes.plot(places[outlying], slices.losses[outlying], "o", color="C3", markersize=4)
    axes.tick_params(which="both", labelsize=8)


def _name_outliers(axes: Any, slices: Slices, labels: NDArray[Any]) -> None:
    """The names stand in the margin, from the highest point down, so that none covers another."""
    named = slices.outlying[:_MOST_NAMED]
    leader = {"arrowstyle": "-", "color": "C3", "alpha": 0.3, "linewidth": 0.6, "relpos": (0, 0.5)}
    for row, k in enumerate(named[np.argsort(-slices.losses[named], kind="stable")]):
        axes.annotate(
            f"{label_text(labels[k])}  ({_reason(slices, k)})",
            (slices.means[k], slices.losses[k]),
            xytext=(1.04, 1 - (row + 0.5) / _MOST_NAMED),
            textcoords="axes fraction",
            arrowprops=leader,
            color="C3",
            fontsize=8,
            va="center",
            parse_math=False,
        )


def _reason(slices: Slices, k: int) -> str:
    if k in slices.lone:
        return f"leverage {slices.lone[k]:.2f}"
    excess = slices.losses[k] / slices.typical[k]
    return f"{excess:.1f}×" if excess < 10 else f"{excess:.3g}×"
