"""Pictures of fits. Each function returns a Matplotlib figure and shows nothing."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .backends import to_numpy
from .checks import mode_number, one_of, whole_number
from .extras import require
from .fit import Fit
from .intake.labels import default_name
from .selection import RankSelection

__all__ = ["factors", "history", "rank_selection"]

_LONGEST_LABEL = 22
_MOST_ROWS = 20
_MOST_POINTS = 600


def history(
    fits: Fit | Sequence[Fit] | Mapping[str, Fit], by: Literal["iteration", "time"] = "iteration"
) -> Any:
    """Plot the mean loss of one or several fits against iteration or time.

    The keys of a mapping name the curves.
    """
    by_time = one_of("by", by, ("iteration", "time")) == "time"
    named: Any = fits
    if not isinstance(named, Mapping):
        named = {
            f"fit {i}": f for i, f in enumerate(fits if isinstance(fits, Sequence) else [fits])
        }
    if not named or not all(isinstance(fit, Fit) for fit in named.values()):
        raise TypeError("fits must be a Fit, or a list or a dict of one or more.")
    figure, [[axes]] = _grid(1, 1, (6.4, 4))
    for name, fit in named.items():
        steps = fit.history.time if by_time else np.arange(fit.n_iter + 1)
        axes.plot(steps, fit.history.loss / fit.n_observed, label=name)
    axes.set(xlabel="seconds" if by_time else "iteration", ylabel="mean loss")
    if all(fit.history.loss[0] > 0 for fit in named.values()):
        axes.set_yscale("log")
    if len(named) > 1:
        axes.legend(frameon=False)
    return figure


def factors(
    fit: Fit,
    *,
    components: Iterable[int] | None = None,
    top: int = 6,
    categories: Iterable[int | str] | None = None,
) -> Any:
    """Plot a CP or Tucker fit, normalized, with a row per component and a column per mode.

    An ordered mode is a line, with a running mean if it is long. A mode of categories is a bar for
    each of its largest entries.

    Parameters
    ----------
    fit
        The fit. Components are numbered as in `fit.normalized()`, the largest first.
    components
        Those to show; by default the first 20.
    top
        How many categories to name in each panel.
    categories
        The modes, by name or number, to draw as categories. By default, those labelled with
        text or with irregular integers, such as postal codes.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, not {type(fit).__name__}.")
    normal, axis_labels, top = fit.normalized(), fit._axes(), whole_number("top", top)
    matrices = [to_numpy(factor) for factor in normal.factors]
    positions = _positions_by_mode(axis_labels, categories)
    rank = max(matrix.shape[1] for matrix in matrices)
    chosen = range(min(rank, _MOST_ROWS)) if components is None else components
    rows = [mode_number("each of components", r, rank, (), "a component") for r in chosen]
    bars = max(
        (min(top, n) for n, at in zip(fit.shape, positions, strict=True) if at is None), default=0
    )
    size = 2.8 * len(matrices) + 0.4, max(1.0, 0.17 * bars + 0.1) * len(rows) + 0.7
    figure, grid = _grid(len(rows), len(matrices), size)

    for mode, (name, labels) in enumerate(axis_labels.items()):
        grid[0, mode].set_title(name, parse_math=False)
        matrix, at = matrices[mode], positions[mode]
        shown = [r for r in rows if r < matrix.shape[1]]
        for axes, r in zip(grid[:, mode], rows, strict=True):
            # In Tucker, the panels of a row have nothing in common but their number.
            color = f"C{(r if fit.core is None else mode) % 10}"
            if r not in shown:
                axes.set_axis_off()
            elif at is None:
                _draw_categories(axes, labels, matrix[:, r], top, color)
            else:
                used = _used_stretch(at, matrix)
                _draw_line(axes, at[used], matrix[used, r], color)
                axes.tick_params(labelbottom=r == shown[-1])
    for axes, r in zip(grid[:, 0], rows, strict=True):
        axes.set_axis_on()
        axes.set_ylabel(_row_title(normal, r), rotation=0, ha="right", va="center")
    figure.align_ylabels(grid[:, 0])
    if components is None and rank > len(rows):
        figure.suptitle(f"The largest {len(rows)} of {rank} components")
    return figure


def rank_selection(selection: RankSelection) -> Any:
    """Plot the held-out loss of each candidate of `select_rank` and, for CP, its stability."""
    if not isinstance(selection, RankSelection):
        raise TypeError(f"selection must come from select_rank, not be {type(selection).__name__}.")
    panels = {"held-out loss": selection.held_out_loss}
    if np.isfinite(selection.stability).any():
        panels["agreement of starts"] = selection.stability
    figure, grid = _grid(len(panels), 1, (6.4, 1 + 2.2 * len(panels)))
    names = ["×".join(map(str, np.atleast_1d(rank))) for rank in selection.ranks]
    best, elbow = map(selection.ranks.index, (selection.best_rank, selection.elbow_rank))
    for axes, (title, values) in zip(grid[:, 0], panels.items(), strict=True):
        axes.plot(values, "o-")
        axes.axvline(best, color="0.6", linestyle=":", label=f"best: {names[best]}")
        axes.plot(
            elbow,
            values[elbow],
            "o",
            color="C1",
            fillstyle="none",
            markersize=14,
            label=f"elbow: {names[elbow]}",
        )
        axes.set_xticks(range(len(names)), names, rotation=45 * (len("".join(names)) > 50))
        axes.set_ylabel(title)
    grid[0, 0].legend(frameon=False)
    grid[0, 0].set_title(selection._remark or "", fontsize="small")
    grid[-1, 0].set_xlabel("rank")
    return figure


def _grid(rows: int, columns: int, size: tuple[float, float]) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", "plot")
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _positions_by_mode(
    labels: Mapping[str, NDArray[Any]], categories: Iterable[int | str] | None
) -> list[NDArray[Any] | None]:
    """Where each mode's entries lie on a line; None for categories."""
    found = [_positions(entries) for entries in labels.values()]
    if categories is None:
        return [None if at is None or _are_codes(at) else at for at in found]
    listed = [categories] if isinstance(categories, int | str) else categories
    unnamed = {default_name(m): m for m in range(len(found)) if default_name(m) not in labels}
    listed = [unnamed.get(mode, mode) if isinstance(mode, str) else mode for mode in listed]
    modes = {mode_number("each of categories", mode, len(found), list(labels)) for mode in listed}
    return [
        None if mode in modes else np.arange(len(entries)) if at is None else at
        for mode, (at, entries) in enumerate(zip(found, labels.values(), strict=True))
    ]


def _positions(labels: NDArray[Any]) -> NDArray[Any] | None:
    if labels.dtype.kind in "iufM":
        return labels
    if labels.dtype.kind == "m":
        return labels / np.timedelta64(1, "s")
    if labels.dtype.kind == "U" and np.all(np.strings.find(labels, "-") == 4):
        try:
            return np.strings.rstrip(labels, "Z").astype("datetime64")  # ISO dates from a CSV
        except ValueError:
            return None
    return None


def _are_codes(positions: NDArray[Any]) -> bool:
    if len(positions) < 3:
        return True
    if positions.dtype.kind not in "iu":
        return False
    gaps = np.diff(np.sort(positions))
    # A long axis with large holes is a list of identifiers, not a scale.
    return bool(gaps.mean() > 1.5 * gaps.min() and len(positions) > 30)


def _used_stretch(positions: NDArray[Any], factor: NDArray[Any]) -> NDArray[np.intp]:
    """The entries in order, without wide margins in which no component shows."""
    order = np.argsort(positions, kind="stable")
    visible = np.flatnonzero((factor[order] >= factor.max(axis=0) / 200).any(axis=1))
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
    axes.set(yticks=[], ylim=(0, None), xmargin=0.01)
    axes.tick_params(labelsize=8)
    if positions.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=6))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    else:
        axes.locator_params("x", nbins=6, integer=positions.dtype.kind in "iu", steps=[1, 2, 5, 10])


def _draw_categories(
    axes: Any, labels: NDArray[Any], values: NDArray[Any], top: int, color: str
) -> None:
    largest = np.argsort(-values, kind="stable")[:top]
    places = len(largest)
    largest = largest[values[largest] >= values.max() / 1000]  # the rest would name mere noise
    bars = axes.barh(range(len(largest)), values[largest], color=color, alpha=0.75)
    axes.bar_label(bars, [_percent(share) for share in values[largest]], padding=2, fontsize=7)
    names = [_shortened(str(label)) for label in labels[largest]]
    axes.set_yticks(range(len(largest)), names, fontsize=8, parse_math=False)
    axes.set(xticks=[], xlim=(0, 1.25 * values.max()), ylim=(places - 0.4, -0.6))
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)


def _row_title(normal: Fit, component: int) -> str:
    if normal.weights is None:
        return str(component)
    weights = to_numpy(normal.weights)
    return f"{component}\n{_percent(weights[component] / (weights.sum() or 1))}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{share:.1%}"


def _shortened(label: str) -> str:
    """Cut out the middle, since long labels often differ only at their ends."""
    label, half = " ".join(label.split()), _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[1 - half :]}"
