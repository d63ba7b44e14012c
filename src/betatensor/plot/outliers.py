"""The rules by which a slice is outlying. `slice_losses` states them in words."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..diagnostics.entries import hat_diagonal

Floats = NDArray[np.float64]

_FEWEST_SLICES = 6
_FEWEST_NEIGHBORS, _MOST_NEIGHBORS = 31, 101
_LEAST_EXCESS = 1.25
_LEAST_DEVIATIONS = 3.5
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_LEAST_LEVERAGE = 0.95
_LEAST_LEVERAGE_OVER_MEAN = 2


class Verdict(NamedTuple):
    typical: Floats  # the loss per cell of slices of that size; NaN where there is no saying
    outlying: NDArray[np.intp]  # the furthest above the typical first


def judged(losses: Floats, means: Floats, cells: Floats, beta: float) -> Verdict:
    """Judge each slice's loss per cell; NaN leaves a slice out."""
    typical = np.full(len(losses), np.nan)
    peers = np.flatnonzero((means > 0) & (losses > 0) & np.isfinite(losses))
    if len(peers) < _FEWEST_SLICES:
        return Verdict(typical, peers[:0])
    peers = peers[np.argsort(means[peers], kind="stable")]
    log_means, log_losses = np.log(means[peers]), np.log(losses[peers])
    trend = _trend(log_means, log_losses, beta)
    typical[peers] = np.exp(trend)

    gaps = log_losses - trend
    by_chance = np.sqrt(2 / cells[peers])  # the relative deviation of a mean of squared errors
    deviation = np.maximum(_MAD_TO_DEVIATION * np.median(np.abs(gaps)), by_chance)
    # The largest of n normal draws is near this root.
    deviations = max(_LEAST_DEVIATIONS, math.sqrt(2 * math.log(len(peers))))
    limits = np.maximum(deviations * deviation, math.log(_LEAST_EXCESS))
    # The two largest may have no peers. Scaling a slice by s multiplies its loss by s^β.
    scaled_up = trend[-3] + beta * (log_means[-2:] - log_means[-3])
    limits[-2:] += np.maximum(scaled_up - trend[-2:], 0)
    order = np.argsort(-gaps, kind="stable")
    return Verdict(typical, peers[order][(gaps > limits)[order]])


def lone_slices(factor: Floats, means: Floats) -> dict[int, float]:
    """The slices that have a component to themselves, each with its leverage."""
    peers = np.flatnonzero(np.isfinite(means) & (means != 0))
    if len(peers) < _FEWEST_SLICES or not factor[peers].any():
        return {}
    rows, sizes = factor[peers], np.abs(means[peers])
    leverages = hat_diagonal(rows)
    # Size alone gives a high leverage too, which goes once the slice is no larger than most.
    shrunk = hat_diagonal(rows * np.minimum(np.median(sizes) / sizes, 1)[:, None])
    limit = max(_LEAST_LEVERAGE, _LEAST_LEVERAGE_OVER_MEAN * leverages.mean())
    lone = np.flatnonzero(np.minimum(leverages, shrunk) > limit)
    return {int(peers[k]): float(leverages[k]) for k in lone}


def _trend(log_means: Floats, log_losses: Floats, beta: float) -> Floats:
    """A running median. At its ends it would lag behind a slope, so lines take over there."""
    from scipy.ndimage import median_filter  # slow to import

    window = int(np.clip(len(log_means) // 4, _FEWEST_NEIGHBORS, _MOST_NEIGHBORS))
    if len(log_means) <= window:
        return _line(log_means, log_losses, beta)
    trend, half = median_filter(log_losses, window), window // 2
    trend[:half] = _line(log_means[:window], log_losses[:window], beta)[:half]
    trend[-half:] = _line(log_means[-window:], log_losses[-window:], beta)[-half:]
    return trend


def _line(x: Floats, y: Floats, beta: float) -> Floats:
    """Theil and Sen's line, at each x. Slices of like means give wild slopes, so it is bounded."""
    runs, rises = np.subtract.outer(x, x), np.subtract.outer(y, y)
    slopes = rises[runs > 0] / runs[runs > 0]
    slope = np.clip(np.median(slopes), min(beta - 2, 0), max(beta, 0)) if slopes.size else 0.0
    return slope * x + np.median(y - slope * x)
