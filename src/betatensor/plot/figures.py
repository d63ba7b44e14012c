"""Figures, and the sections that they are stacked from."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..extras import require


class Section(NamedTuple):
    """A part of a figure that knows its size, in inches, before it is drawn."""

    width: float
    height: float
    draw: Callable[[Any], None]  # onto a figure or a subfigure


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot", "plot").figure(
        figsize=(width, height), layout="constrained"
    )


def stacked(sections: Sequence[Section]) -> Any:
    """A figure of the sections, from top to bottom."""
    heights = [section.height for section in sections]
    figure = new_figure(max(section.width for section in sections), sum(heights))
    places = [figure]
    if len(sections) > 1:
        places = figure.subfigures(len(sections), height_ratios=heights)
    for section, place in zip(sections, places, strict=True):
        section.draw(place)
    return figure


def open_grid(figure: Any, rows: int, columns: int, **settings: Any) -> Any:
    """An array of axes that have no frame at the top and on the right."""
    grid = figure.subplots(rows, columns, squeeze=False, **settings)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return grid


def check_kind(name: str, value: Any, kind: type, wording: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wording}, not {type(value).__name__}.")
