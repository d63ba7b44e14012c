"""One component of one mode: a line along a scale, or bars for categories."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .scales import label_text, percent, tick_positions

_MOST_POINTS = 600


class Factor(NamedTuple):
    """A mode's normalized factor, with all that is needed to draw its columns."""

    name: str
    labels: NDArray[Any]
    matrix: NDArray[Any]
    positions: NDArray[Any] | None  # None for categories
    shares: NDArray[Any]  # of each component, in the model's total
    top: int
    interval: NDArray[Any] | None = None  # the lower and the upper ends, each like `matrix`

    @property
    def rank(self) -> int:
        return self.matrix.shape[1]

    @property
    def panel_height(self) -> float:
        bars = min(self.top, len(self.labels)) if self.positions is None else 0
        return max(1.0, 0.17 * bars + 0.1)

    def draw(self, axes: Any, component: int, color: str) -> None:
        values = self.matrix[:, component]
        ends = None if self.interval is None else self.interval[..., component]
        if self.positions is None:
            _draw_categories(axes, self.labels, values, ends, self.top, color)
        else:
            used = _used_stretch(self.positions, self.matrix)
            _draw_line(axes, self.positions[used], values[used], color)
            if ends is not None:
                axes.fill_between(
                    self.positions[used], *ends[:, used], color=color, alpha=0.4, lw=0
                )
                axes.set_ylim(
                    min(0, 1.05 * ends.min(), *axes.get_ylim()),
                    max(1.05 * ends.max(), *axes.get_ylim()),
                )


def _used_stretch(positions: NDArray[Any], factor: NDArray[Any]) -> NDArray[np.intp]:
    """The entries in order, without wide margins in which no component shows."""
    order = np.argsort(positions, kind="stable")
    visible = np.flatnonzero((abs(factor[order]) >= abs(factor).max(axis=0) / 200).any(axis=1))
    if visible[-1] - visible[0] > 0.6 * len(order):
        return order
    return order[max(visible[0] - 2, 0) : visible[-1] + 3]


def _draw_line(axes: Any, positions: NDArray[Any], values: NDArray[Any], color: str) -> None:
    if len(values) > _MOST_POINTS:  # they would merge into a block, so add their running mean
        axes.plot(positions, values, color=color, linewidth=0.3, alpha=0.3)
        window = np.ones(3 * len(values) // _MOST_POINTS)
        sums, counts = (np.convolve(v, window, "same") for v in (values, np.ones(len(values))))
        axes.plot(positions, sums / counts, color=color, linewidth=1.2)
    else:
        axes.plot(positions, values, color=color, linewidth=1.2)
        axes.fill_between(positions, values, color=color, alpha=0.2, linewidth=0)
    axes.set(yticks=[], ylim=(min(0, 1.05 * values.min()), None), xmargin=0.01)
    tick_positions(axes, positions)


def _draw_categories(
    axes: Any, labels: NDArray[Any], values: NDArray[Any], ends: Any, top: int, color: str
) -> None:
    largest = np.argsort(-abs(values), kind="stable")[:top]
    places = len(largest)
    largest = largest[abs(values[largest]) >= abs(values).max() / 1000]  # the rest is noise
    bars = axes.barh(range(len(largest)), values[largest], color=color, alpha=0.75)
    if ends is None:
        axes.bar_label(bars, [percent(share) for share in values[largest]], padding=2, fontsize=7)
    else:
        axes.hlines(range(len(largest)), *ends[:, largest], color="0.15", linewidth=1)
        values = np.append(values, ends[:, largest])
    names = [label_text(label) for label in labels[largest]]
    axes.set_yticks(range(len(largest)), names, fontsize=8, parse_math=False)
    limits = 1.25 * min(0, values.min()), 1.25 * max(0, values.max())
    axes.set(xticks=[], xlim=limits, ylim=(places - 0.4, -0.6))
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)
