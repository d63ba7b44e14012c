"""Many small fits at once: each of one sample, by its own few columns of a common design."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..backends import Array
from ..divergence import Quadratic
from ..problem.blocks import Floats, Mask

_MOST_STEPS, _HALVINGS = 50, 20
_TOL = 1e-9  # of a sample's loss, for the gain that the next step promises
_DAMPING = 1e-9  # of a Hessian's diagonal, since known components may be nearly dependent


@dataclass(frozen=True)
class BySample(Quadratic):
    """Its loss is a sum along each row."""

    def _total(self, a: Array, b: Array) -> Array:
        return np.einsum("sf,sf->s", a, b)


class Mixtures(NamedTuple):
    """Each array has a row for each fit."""

    x: Floats
    weights: Floats
    columns: NDArray[np.intp]  # of the design
    amounts: Floats  # of those columns
    is_allowed: Mask  # whether each may be above 0

    def at(self, rows: Array) -> "Mixtures":
        return Mixtures._make(part[rows] for part in self)


class Minima(NamedTuple):
    amounts: Floats
    losses: Floats
    hessians: Floats


def minimised(divergence: BySample, design: Floats, fits: Mixtures) -> Minima:
    """By Newton's method. `design` has a row for each component. Each fit stops by itself."""
    amounts, going = fits.amounts.copy(), np.arange(len(fits.x))
    losses, hessians = np.empty(len(going)), np.empty((*amounts.shape, amounts.shape[1]))
    for _ in range(_MOST_STEPS):
        part = fits.at(going)._replace(amounts=amounts[going])
        components = design[part.columns] * part.is_allowed[..., None]
        y = _model(divergence, part.amounts, components)
        linear, curvature, losses[going] = divergence.powered(part.x, y.copy(), part.weights, True)
        slopes = (components @ (curvature * y - linear)[..., None])[..., 0]
        hessians[going] = _damped((components * curvature[:, None]) @ components.mT, part, slopes)
        steps = _best_amounts(hessians[going], slopes, part.amounts) - part.amounts
        steps *= _shares_downhill(divergence, part, components, steps, losses[going])[:, None]
        goes_on = -np.einsum("sk,sk->s", slopes, steps) > _TOL * losses[going]
        amounts[going[goes_on]] += steps[goes_on]
        if not len(going := going[goes_on]):
            break
    return Minima(amounts, losses, hessians)


def _model(divergence: BySample, amounts: Floats, components: Floats) -> Floats:
    return (amounts[:, None] @ components)[:, 0] + divergence.offset


def _damped(hessians: Floats, fits: Mixtures, slopes: Floats) -> Floats:
    """A component that meets only zeros has no curvature. It gets enough to reach 0."""
    diagonals, totals = np.einsum("skk->sk", hessians), fits.amounts.sum(axis=1, keepdims=True)
    diagonals += _DAMPING * (diagonals + np.abs(slopes) / np.where(totals > 0, totals, 1))
    diagonals[diagonals == 0] = 1
    return hessians


def _best_amounts(hessians: Floats, slopes: Floats, amounts: Floats) -> Floats:
    """The nonnegative minimum of each quadratic."""
    from scipy.optimize import nnls  # slow to import

    scales = np.einsum("skk->sk", hessians) ** -0.5
    hessians = hessians * scales[:, None] * scales[..., None]
    linear = hessians @ (amounts / scales)[..., None] - (slopes * scales)[..., None]
    best = np.linalg.solve(hessians, linear)
    bounded = np.flatnonzero((best < 0).any(axis=(1, 2)))
    roots = np.linalg.cholesky(hessians[bounded], upper=True)
    for row, root, target in zip(bounded, roots, roots @ best[bounded], strict=True):
        best[row, :, 0] = nnls(root, target[:, 0], maxiter=30 * len(root))[0]
    return best[..., 0] * scales


def _shares_downhill(
    divergence: BySample, fits: Mixtures, components: Floats, steps: Floats, losses: Floats
) -> Floats:
    """For each step, the first of 1, 1/2, 1/4... that does not raise the loss; or else 0."""
    shares, rising = np.ones(len(steps)), np.arange(len(steps))
    for _ in range(_HALVINGS):
        moved = fits.amounts[rising] + shares[rising, None] * steps[rising]
        y = _model(divergence, moved, components[rising])
        new = divergence.powered(fits.x[rising], y, fits.weights[rising], True).loss
        if not len(rising := rising[~(new <= losses[rising] * (1 + _TOL))]):
            break
        shares[rising] /= 2
    shares[rising] = 0
    return shares
