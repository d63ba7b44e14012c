"""The picture of a Tucker core."""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..extras import require
from ..fit import Fit
from ..fit.normalization import summed_onto
from ..problem.blocks import host_blocks
from .figures import Section, check_kind, stacked
from .scales import mode_color, percent, shortened

_MOST_ENTRIES = 20
_CELL_INCHES = 0.27
_MOST_NUMBERED = 12  # a larger rank gets no more room than this, and its cells no numbers


def core(fit: Fit) -> Any:
    """Plot which components of a Tucker fit interact, as shares of the model's total.

    Each pair of modes has a heat map of the normalized core, summed over the other modes. Another
    panel shows the core's largest entries, each labelled with its component in every mode.
    Components are numbered as in `plot.factors` and `fit.normalized()`.
    """
    return stacked([core_section(fit)])


def core_section(fit: Fit) -> Section:
    check_kind("fit", fit, Fit, "a Fit")
    fit._need("plot.core", "Tucker", "For CP, plot.factors shows the components' shares.")
    shares, names = core_shares(fit.normalized()), list(map(shortened, fit._axes()))
    sides = [_CELL_INCHES * np.clip(rank, 2, _MOST_NUMBERED) for rank in shares.shape]
    maps_width = max(3.6, sum(sides[:-1]) + 0.1 * shares.ndim + 0.8)
    maps_height = max(3.6, sum(sides[1:]) + 0.1 * shares.ndim + 1.1)
    list_width = max(3.8, 0.35 * shares.ndim + 2.6)

    def draw(figure: Any) -> None:
        left, right = figure.subfigures(1, 2, width_ratios=[maps_width, list_width], wspace=0.04)
        _draw_pairs(left, shares, names, sides)
        _draw_largest(right, shares, names, room=int((maps_height - 1) / 0.2))

    return Section(maps_width + list_width, maps_height, draw)


def core_shares(normal: Fit) -> NDArray[np.float64]:
    (core,) = host_blocks([normal.core])
    return core / (core.sum() or 1)


def _draw_pairs(figure: Any, shares: NDArray[Any], names: list[str], sides: list[float]) -> None:
    """A triangle of maps, in which a column has one mode along x and a row one along y."""
    last = shares.ndim - 1
    pairs = itertools.combinations(range(shares.ndim), 2)
    maps = {pair: summed_onto(shares, *pair).T for pair in pairs}
    largest = max(values.max() for values in maps.values()) or 1.0
    # Under the root, a small share still differs from none.
    norm = require("matplotlib.colors", "plot").PowerNorm(0.5, 0, 100 * largest)
    grid = figure.add_gridspec(last, last, width_ratios=sides[:-1], height_ratios=sides[1:])
    for (across, down), values in maps.items():
        axes = figure.add_subplot(grid[down - 1, across])
        image = axes.imshow(100 * values, cmap="Blues", norm=norm, aspect="auto")
        if max(values.shape) <= _MOST_NUMBERED:
            _write_percents(axes, values, largest)
        axes.spines[:].set_color("0.8")
        axes.tick_params(length=0, labelsize=8)
        for axis, mode in ((axes.xaxis, across), (axes.yaxis, down)):
            rank, color = shares.shape[mode], mode_color(mode)
            axis.set_ticks(range(0, rank, math.ceil(rank / _MOST_NUMBERED)))
            axis.set_label_text(names[mode], color=color, weight="bold", parse_math=False)
        axes.label_outer()
    if max(shares.shape) > _MOST_NUMBERED:
        figure.colorbar(image, ax=figure.axes, shrink=0.6).ax.tick_params(labelsize=8)
    figure.suptitle("Pairs of components, in % of the total", fontsize=11)


def _write_percents(axes: Any, shares: NDArray[Any], largest: float) -> None:
    for row, column in np.argwhere(shares > 0.005):
        share = shares[row, column]
        color = "white" if share > 0.35 * largest else "black"
        text = f"{100 * share:.0f}"
        axes.text(column, row, text, color=color, fontsize=7, ha="center", va="center")


def _draw_largest(figure: Any, shares: NDArray[Any], names: list[str], room: int) -> None:
    """A row for each entry: its component in every mode, and a bar for its share."""
    flat, places = shares.ravel(), min(room, _MOST_ENTRIES)
    largest = np.argsort(-flat, kind="stable")[:places]
    largest = largest[flat[largest] >= flat.max() / 1000]  # the rest would name mere noise
    entries = np.column_stack(np.unravel_index(largest, shares.shape))
    axes = figure.subplots()
    bars = axes.barh([", ".join(map(str, entry)) for entry in entries], flat[largest], color="0.6")
    axes.bar_label(bars, list(map(percent, flat[largest])), padding=2, fontsize=8)
    axes.set(xticks=[], xlim=(0, 1.25 * (flat.max() or 1)), ylim=(places - 0.5, -0.5))
    axes.set_title(f"by component of {', '.join(names)}", loc="left", fontsize=8, parse_math=False)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    shown = percent(flat[largest].sum())
    figure.suptitle(f"The largest {len(largest)} of {flat.size:,} entries: {shown}", fontsize=11)
