"""The rules by which a slice is outlying. `slice_losses` states them in words."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..diagnostics.losses import slice_sums
from ..fit import Fit
from ..fit.core_consistency import living_components
from ..fit.other_data import least_squares, measured
from ..fit.result import hat_diagonal
from ..inputs.survey import Survey
from ..problem.blocks import Floats, host_blocks
from ..problem.dataset import Dataset

_FEWEST_SLICES = 6
_FEWEST_NEIGHBORS, _MOST_NEIGHBORS = 31, 101
_LEAST_EXCESS = 1.25
_LEAST_DEVIATIONS = 3.5
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_LEAST_LEVERAGE = 0.95
_LEAST_LEVERAGE_OVER_MEAN = 2
_CELLS_PER_NONZERO = 10
_PERFECT = 1e-12  # of a slice's mean to the power β: errors of about a millionth


class Slices(NamedTuple):
    losses: Floats  # per observed cell; NaN for a slice that is not drawn
    means: Floats
    typical: Floats  # the loss per cell of slices of that size; NaN where there is no saying
    lone: dict[int, float]  # the leverages of slices that have a component to themselves
    outlying: NDArray[np.intp]  # those first, then the furthest above the typical loss


def judged_slices(fit: Fit, x: Any, modes: list[int], selectors: dict[str, Any]) -> list[Slices]:
    """For each mode. `selectors` has the mask and the weights."""

    def sums(dataset: Dataset, *_: object) -> Any:
        return dataset.survey, slice_sums(dataset, modes)

    found = []
    survey, by_mode = measured(sums, fit, x, selectors | least_squares(fit))
    for mode, (totals, weights) in zip(modes, by_mode, strict=True):
        weights = np.where(weights > 0, weights, np.nan)
        losses, means = fit.slice_losses(x, mode, **selectors) / weights, totals / weights
        lone, cells = _lone_slices(fit, mode, means), _telling_cells(survey, weights, means)
        losses, means = _comparable(losses, means, fit.beta)
        typical, worst = _worst_slices(losses, means, cells, fit.beta)
        outlying = np.array(list(dict.fromkeys([*lone, *worst])), np.intp)
        found.append(Slices(losses, means, typical, lone, outlying))
    return found


def _telling_cells(survey: Survey, weights: Floats, means: Floats) -> Floats:
    """The observed cells. Where most are zeros, the loss rests on the few that are not."""
    cells = weights * survey.observed / survey.weight
    if not 0 < survey.positive < survey.zeros:
        return cells
    nonzeros = cells * means / (survey.total / survey.positive)  # as the slice's sum suggests
    return np.where(nonzeros > 0, np.minimum(cells, _CELLS_PER_NONZERO * nonzeros), cells)


def _comparable(losses: Floats, means: Floats, beta: float) -> tuple[Floats, Floats]:
    if not (has_data := means > 0).any():
        return losses, means
    # Zeros that the model misses count as the smallest slice. Those that it fits say nothing.
    smallest = means[has_data].min()
    notable = max(np.median(losses[has_data]), smallest**beta / 10)
    means = np.where(~has_data & (losses > notable), smallest, means)
    # Rounding alone must not tell the slices of a perfect fit apart.
    return np.maximum(losses, _PERFECT * np.where(means > 0, means, np.nan) ** beta), means


def _worst_slices(losses: Floats, means: Floats, cells: Floats, beta: float) -> tuple[Floats, Any]:
    """The typical losses, and the slices that lie too far above theirs. NaN leaves a slice out."""
    typical = np.full(len(losses), np.nan)
    peers = np.flatnonzero((means > 0) & (losses > 0) & np.isfinite(losses))
    if len(peers) < _FEWEST_SLICES:
        return typical, []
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
    return typical, peers[order][(gaps > limits)[order]]


def _lone_slices(fit: Fit, mode: int, means: Floats) -> dict[int, float]:
    if fit._model.kind == "einsum":
        return {}
    factor = host_blocks(fit.factors)[mode]
    if fit._model.kind == "cp":  # the columns of dead components are arbitrary
        factor = living_components(host_blocks(fit.blocks))[0][mode]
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
