"""Backward elimination: each sample drops the component that it misses least, while it can."""

import numpy as np

from ..problem.blocks import Floats
from .mixtures import BySample, Minima, Mixtures, minimised

TRIALS = 3  # components whose removal is tried at each step
_LEAST_LEFT = 0.1  # of each other amount at the start of a trial, which keeps the model above 0


@np.errstate(all="ignore")
def sparse_amounts(
    divergence: BySample, design: Floats, x: Floats, weights: Floats, share: float, least: float
) -> Floats:
    """A component must gain this `share` of the best constant's loss, and `least` at any rate."""
    flat = np.ones((1, design.shape[1]))
    needed = np.maximum(share * minimised(divergence, flat, _even(flat, x, weights)).losses, least)
    fits, found = _even(design, x, weights), np.zeros((len(x), len(design)))
    samples, minima = np.arange(len(x)), minimised(divergence, design, fits)
    while len(samples):
        fits, minima = _without_zeros(fits, minima)
        found[samples] = 0
        found[samples[:, None], fits.columns] = minima.amounts
        trials = _trials(fits, minima)
        tried = minimised(divergence, design, trials)
        count = len(trials.x) // len(samples)
        rises = tried.losses.reshape(-1, count) - minima.losses[:, None]
        left = trials.is_allowed.sum(axis=1).reshape(-1, count)
        is_fewer = left < fits.is_allowed.sum(axis=1, keepdims=True)
        rises = np.where(is_fewer & ~np.isnan(rises), rises, np.inf)
        drops = np.flatnonzero(rises.min(axis=1) <= needed[samples])
        best = drops * count + rises[drops].argmin(axis=1)
        samples, fits, minima = samples[drops], trials.at(best), Minima(*(a[best] for a in tried))
    return found


def _even(design: Floats, x: Floats, weights: Floats) -> Mixtures:
    """Every component has an equal share of each sample."""
    means = np.nan_to_num(np.sum(weights * np.abs(x), axis=1) / weights.sum(axis=1))
    is_allowed = (weights @ design.T > 0) & (means > 0)[:, None]
    amounts = np.where(is_allowed, means[:, None] / design.mean(axis=1) / len(design), 0)
    return Mixtures(x, weights, np.tile(np.arange(len(design)), (len(x), 1)), amounts, is_allowed)


def _without_zeros(fits: Mixtures, minima: Minima) -> tuple[Mixtures, Minima]:
    """Each fit keeps only as many columns as the fullest one needs."""
    is_present, rows = minima.amounts > 0, np.arange(len(fits.x))[:, None]
    kept = np.argsort(~is_present, axis=1, kind="stable")[:, : max(1, is_present.sum(axis=1).max())]
    amounts, is_present = minima.amounts[rows, kept], is_present[rows, kept]
    hessians = minima.hessians[rows[..., None], kept[..., None], kept[:, None]]
    are_both = is_present[:, None] & is_present[..., None]
    hessians = np.where(are_both, hessians, np.eye(kept.shape[1]))
    fits = Mixtures(fits.x, fits.weights, fits.columns[rows, kept], amounts, is_present)
    return fits, Minima(amounts, minima.losses, hessians)


def _trials(fits: Mixtures, minima: Minima) -> Mixtures:
    """Without each of the components that the quadratic says would be missed least."""
    inverses, amounts = np.linalg.inv(minima.hessians), minima.amounts
    ratios = amounts / np.einsum("skk->sk", inverses)
    removed = np.argsort(np.where(fits.is_allowed, amounts * ratios, np.inf), axis=1)[:, :TRIALS]
    rows, removed = np.repeat(np.arange(len(amounts)), removed.shape[1]), removed.ravel()
    trials = fits.at(rows)
    trials.is_allowed[np.arange(len(rows)), removed] = False
    moved = amounts[rows] - ratios[rows, removed, None] * inverses[rows, removed]
    moved = np.maximum(moved, _LEAST_LEFT * amounts[rows])
    return trials._replace(amounts=moved * trials.is_allowed)
