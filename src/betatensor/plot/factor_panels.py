"""The picture of a fit's factors."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import to_numpy
from ..checks import whole_number
from ..ensembles import RankFits
from ..fit import Fit
from ..fit.matching import match
from ..fit.normalization import summed_onto
from ..problem.names import positions_of
from .core_panels import core_section, core_shares
from .figures import Section, check_kind, open_grid, stacked
from .history_panel import history
from .scales import label_text, mode_color, percent, positions_by_mode, shortened, tick_positions

_MOST_COMPONENTS = 20
_MOST_COLUMNS = 8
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
            _draw_line(axes, self.positions, values, ends, color)


def factors(
    fit: Fit | RankFits,
    *,
    components: Iterable[int | str] | int | str | None = None,
    top: int = 6,
    categories: Iterable[int | str] | None = None,
) -> Any:
    """Plot the factors of a CP or Tucker fit, normalized, with each component's share of the total.

    CP has a row per component and a column per mode. Tucker has a section per mode, since each
    mode has components of its own; `core` shows how they combine.

    An ordered mode, such as time, is drawn as a line, with a running mean if it is long. A mode of
    categories is drawn as bars, for its largest entries only.

    Parameters
    ----------
    fit
        The fit. Components are numbered as in `fit.normalized()`, the largest first. One
        rank of an ensemble, `e[rank]`, shows its consensus with 90% intervals.
    components
        The components to show, by number or name; by default the first 20. For Tucker, each mode
        shows those that it has.
    top
        How many categories to name in each panel.
    categories
        The modes, by name or number, to draw as categories. By default, those labelled with
        text or with irregular integers, such as postal codes.
    """
    return stacked(_sections(fit, components, top, categories))


def overview(fit: Fit) -> Any:
    """All that describes a fit in one figure, for the command line's --plot."""
    if fit._model.kind == "einsum":
        return history(fit)
    return stacked(_sections(fit) + ([] if fit.core is None else [core_section(fit)]))


def _sections(
    fit: Fit | RankFits,
    components: Iterable[int | str] | int | str | None = None,
    top: int = 6,
    categories: Iterable[int | str] | None = None,
) -> list[Section]:
    consensus = fit.consensus if isinstance(fit, RankFits) else fit
    check_kind("fit", consensus, Fit, "a Fit")
    normal = consensus.normalized()
    modes = _factors_of(normal, whole_number("top", top), categories)
    if isinstance(fit, RankFits):
        order = match(normal, consensus).pairs[:, 1]
        for mode in set(range(len(modes))) - {fit._mode, *normal._having("simplex")}:
            modes[mode] = modes[mode]._replace(interval=np.array(fit.interval(mode))[..., order])
    rank = max(factor.rank for factor in modes)
    given = range(min(rank, _MOST_COMPONENTS)) if components is None else components
    chosen = positions_of("components", given, rank, normal._names)
    if not chosen:
        raise ValueError("components is empty. List some, such as [0, 1], or leave it out.")
    if names := normal.component_names:
        return [_cp_section(modes, names, chosen, by_default=components is None)]

    by_mode = [[r for r in chosen if r < factor.rank] for factor in modes]
    most = max(map(len, by_mode))
    columns = math.ceil(most / math.ceil(most / _MOST_COLUMNS))
    return [
        _tucker_section(factor, by_mode[mode], columns, mode_color(mode))
        for mode, factor in enumerate(modes)
        if by_mode[mode]
    ]


def _factors_of(normal: Fit, top: int, categories: Iterable[int | str] | None) -> list[Factor]:
    labels = normal._axes()
    positions = positions_by_mode(labels, categories)
    if normal.core is None:
        weights = np.prod([abs(to_numpy(block)).sum(axis=0) for block in normal.blocks], axis=0)
        shares = [weights / (weights.sum() or 1)] * len(labels)
    else:
        core = core_shares(normal)
        shares = [summed_onto(core, mode) for mode in range(core.ndim)]
    return [
        Factor(name, entries, to_numpy(normal.factors[mode]), positions[mode], shares[mode], top)
        for mode, (name, entries) in enumerate(labels.items())
    ]


def _cp_section(
    modes: list[Factor], names: list[str], chosen: list[int], by_default: bool
) -> Section:
    rank, shares = modes[0].rank, modes[0].shares

    def draw(figure: Any) -> None:
        grid = open_grid(figure, len(chosen), len(modes))
        for column, factor in zip(grid.T, modes, strict=True):
            column[0].set_title(factor.name, parse_math=False)
            for axes, r in zip(column, chosen, strict=True):
                factor.draw(axes, r, color=f"C{r % 10}")
                axes.tick_params(labelbottom=axes is column[-1])
        for axes, r in zip(grid[:, 0], chosen, strict=True):
            label = f"{shortened(names[r])}\n{percent(shares[r])}"
            axes.set_ylabel(label, rotation=0, ha="right", va="center", parse_math=False)
        figure.align_ylabels(grid[:, 0])
        if by_default and rank > len(chosen):
            figure.suptitle(f"The largest {len(chosen)} of {rank} components")

    row_height = max(factor.panel_height for factor in modes)
    margin = max(0.4, 0.08 * max(len(shortened(names[r])) for r in chosen))
    return Section(2.8 * len(modes) + margin, row_height * len(chosen) + 0.7, draw)


def _tucker_section(factor: Factor, chosen: list[int], columns: int, color: str) -> Section:
    rows = math.ceil(len(chosen) / columns)
    heading = factor.name
    if len(chosen) < factor.rank:
        heading += f" ({len(chosen)} of {factor.rank} components)"

    def draw(figure: Any) -> None:
        figure.suptitle(heading, x=0.005, ha="left", color=color, weight="bold", parse_math=False)
        # A mode with few components spreads them over the width, which lines up no false columns.
        places = open_grid(figure, rows, min(columns, len(chosen))).ravel()
        for axes, r in zip(places, chosen, strict=False):
            factor.draw(axes, r, color)
            axes.set_title(f"{r}: {percent(factor.shares[r])}", loc="left", fontsize=9, pad=3)
        for axes in places[len(chosen) :]:
            axes.remove()

    panel_width = 1.8
    if factor.positions is None:
        panel_width += 0.06 * min(max(len(str(label)) for label in factor.labels), 22)
    width = max(5.0, panel_width * min(columns, len(chosen)))
    return Section(width, (factor.panel_height + 0.35) * rows + 0.35, draw)


def _draw_line(
    axes: Any, positions: NDArray[Any], values: NDArray[Any], ends: Any, color: str
) -> None:
    order = np.argsort(positions, kind="stable")
    positions, values = positions[order], values[order]
    if len(values) > _MOST_POINTS:  # they would merge into a block, so add their running mean
        axes.plot(positions, values, color=color, linewidth=0.3, alpha=0.3)
        window = np.ones(3 * len(values) // _MOST_POINTS)
        sums, counts = (np.convolve(v, window, "same") for v in (values, np.ones(len(values))))
        axes.plot(positions, sums / counts, color=color, linewidth=1.2)
    else:
        axes.plot(positions, values, color=color, linewidth=1.2)
        axes.fill_between(positions, values, color=color, alpha=0.2, linewidth=0)
    if ends is not None:
        axes.fill_between(positions, *ends[:, order], color=color, alpha=0.4, linewidth=0)
        values = np.append(values, ends)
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
