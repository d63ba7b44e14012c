"""Where a mode's labels lie on an axis, and how labels and shares are written."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..checks import mode_number
from ..extras import require
from ..labels import default_name

_LONGEST_LABEL = 22


def positions_by_mode(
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


def tick_positions(axes: Any, positions: NDArray[Any], most: int = 6) -> None:
    """Mark the x axis with round numbers or short dates."""
    axes.tick_params(labelsize=8)
    if positions.dtype.kind == "M":
        dates = require("matplotlib.dates", "plot")
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=2, maxticks=most))
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    else:
        is_whole = positions.dtype.kind in "iu"
        axes.locator_params("x", nbins=most, integer=is_whole, steps=[1, 2, 5, 10])


def scale_for(values: NDArray[Any]) -> str:
    """Logarithmic where the small values would otherwise all look alike."""
    drawn = values[np.isfinite(values) & (values > 0)]
    return "log" if drawn.size and drawn.max() > 100 * drawn.min() else "linear"


def percent(share: float) -> str:
    return f"{share:.0%}" if abs(share) >= 0.02 else f"{share:.1%}"


def shortened(label: str) -> str:
    """Cut out the middle, since long labels often differ only at their ends."""
    label, half = " ".join(label.split()), _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[:half]}…{label[1 - half :]}"


def label_text(label: Any) -> str:
    """A label without the digits that only its type has."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, np.floating):
        return f"{label:.0f}" if label.is_integer() and abs(label) < 1e15 else f"{label:.7g}"
    return shortened(str(label))


def mode_color(mode: int) -> str:
    """One color for a Tucker mode, in its factor and in the core."""
    return f"C{mode % 10}"
