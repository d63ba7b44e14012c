"""How often each rule for the rank names the planted one. Nothing is timed.

Each seed plants a CP model of rank 2, 3, 4 or 5, in turn, and draws data from it. The candidates
run from 1 to two above that rank, and every option but β is the default.
"""

import functools
import warnings
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

import betatensor as bt

from .harness import on_all_cores
from .report import Report, arguments, percent

TENSOR, MATRIX = (20, 18, 16), (100, 60)
SMOOTHING = 2  # the deviation of the Gaussian filter, in cells


class Case(NamedTuple):
    name: str
    shape: tuple[int, ...]
    count: float | None = None  # the mean of Poisson counts, for β = 1; otherwise β is 2
    noise: float = 0.0  # at β = 2: the deviation of normal noise, over the mean; cut off at zero
    weakest: float = 1.0  # the last component's sum over the first's; the others lie between
    is_smoothed: bool = False  # the noise, along mode 1
    holdout: float | dict = 0.2
    dispersion: float = 0.0  # the variance of gamma noise that multiplies each mean count
    is_flat: bool = False  # whether all the means are equal, so that the right rank is 1
    is_sparse: bool = False  # the container


CASES = [
    Case("Tensor, 10% noise", TENSOR, noise=0.1),
    Case("Tensor, 2% noise, weak components", TENSOR, noise=0.02, weakest=0.05),
    Case("Matrix, 10% noise", MATRIX, noise=0.1),
    Case("Matrix, 2% noise, weak components", MATRIX, noise=0.02, weakest=0.05),
    Case("Tensor, 5 counts a cell", TENSOR, count=5),
    Case("Tensor, 20 counts, weak components", TENSOR, count=20, weakest=0.05),
    Case("Tensor, 0.3 counts", TENSOR, count=0.3),
    Case("Matrix, 5 counts", MATRIX, count=5),
    Case("Matrix, 20 counts, weak components", MATRIX, count=20, weakest=0.05),
    Case("Matrix, 0.3 counts", MATRIX, count=0.3),
    Case("Matrix, 5 counts, overdispersed", MATRIX, count=5, dispersion=0.3),
    Case("Tensor, 1 count, overdispersed, sparse", TENSOR, count=1, dispersion=1, is_sparse=True),
    Case("Pure noise, 20 counts", MATRIX, count=20, is_flat=True),
    Case("Pure noise, 10%", TENSOR, noise=0.1, is_flat=True),
    Case("Smoothed noise, random cells", (10, 100, 8), noise=0.3, is_smoothed=True),
    Case("The same, `holdout={1: 20}`", (10, 100, 8), noise=0.3, is_smoothed=True, holdout={1: 20}),
]


def data_for(case, rank, rng):
    factors = [rng.gamma(0.7, 1, (n, rank)) for n in case.shape]
    factors = [factor / factor.sum(axis=0) for factor in factors]
    factors[0] = factors[0] * np.geomspace(1, case.weakest, rank)
    model = np.einsum("ir,jr->ij" if len(factors) == 2 else "ir,jr,kr->ijk", *factors)
    model = np.ones(case.shape) if case.is_flat else model / model.mean()
    if case.dispersion:
        model *= rng.gamma(1 / case.dispersion, case.dispersion, case.shape)
    if case.count:
        x = rng.poisson(case.count * model)
        return bt.SparseTensor(np.argwhere(x), x[x > 0], x.shape) if case.is_sparse else x
    noise = rng.normal(size=case.shape)
    if case.is_smoothed:
        noise = gaussian_filter1d(noise, SMOOTHING, axis=1)
    return np.maximum(model + case.noise * noise / noise.std(), 0)


def trial(case, max_iter, seed):
    """By how much each rule's rank lies above the planted one."""
    rank = 1 if case.is_flat else 2 + seed % 4
    x = data_for(case, rank, np.random.default_rng([seed, 1]))  # unlike the start's
    ranks = range(1, rank + 3)
    options = {"beta": 1 if case.count else 2, "seed": seed, "max_iter": max_iter}
    options |= {"progress": False, "threads": 1}
    with warnings.catch_warnings(action="ignore"):
        selection = bt.select_rank(x, ranks, holdout=case.holdout, **options)
        ensemble = bt.ensemble(x, ranks, **options)
    return np.array([selection.best_rank, selection.elbow_rank, ensemble.stable_rank or 0]) - rank


def row(case, max_iter, seeds):
    errors = np.array(on_all_cores(functools.partial(trial, case, max_iter), range(seeds)))
    rules = zip(["`best_rank`", "`elbow_rank`", "`stable_rank`"], errors.T, strict=True)
    shares = {rule: [percent(np.mean(own == 0)), percent(np.mean(own > 0))] for rule, own in rules}
    return {"Case": case.name, **shares}


def main():
    options = arguments(__doc__, seeds=12)
    max_iter, seeds = (2, 1) if options.quick else (None, options.seeds)
    Report("selection", options).table(
        f"The share of {seeds} problems in which a rule names the planted rank / a higher one.",
        (row(case, max_iter, seeds) for case in CASES),
    )


if __name__ == "__main__":
    main()
