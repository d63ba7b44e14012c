"""What `l1`, `ridge` and `alpha` are good for, and where they are not. Nothing is timed.

Each seed plants a CP model and draws data from it. That is fitted at the true rank, from one random
start, with each value of the option. A fit is judged against the model without its noise.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

import betatensor as bt

from .harness import on_all_cores
from .report import Report, arguments, percent

SIDE, RANK, MEAN = 30, 5, 10
NOISE = 0.3  # at β = 2: the standard deviation, over the model's root mean square
OUTLIER = 50  # times the mean
NEGLIGIBLE = 1e-4  # of its column's largest entry; a smaller entry counts as a zero
NOTICEABLE = 1.02  # an error this many times that of the plain fit is shown as a loss


class Case(NamedTuple):
    name: str
    beta: float  # 2 has normal noise, cut off at zero; 1 has Poisson counts
    values: tuple[float, ...]  # of the option; the first gives the plain fit
    zeros: float = 0.0  # the share of the first factor's entries
    missing: float = 0.0  # the share of the cells
    outliers: float = 0.0  # likewise


class Study(NamedTuple):
    option: str
    setting: Callable  # from a value to what the option is given
    caption: str
    cases: list[Case]


class Scores(NamedTuple):
    error: float
    match: float
    zeros_found: float
    nonzeros_lost: float


def on_first_factor(strength):
    return {0: strength}


L1S, RIDGES, ALPHAS = (0, 10, 30, 100), (0, 1, 10, 300), (1, 0.75, 0.5, 0.25)
STUDIES = [
    Study(
        "l1",
        on_first_factor,
        "`l1={0: value}`, where the planted first factor has zeros or has none.",
        [
            Case("70% zeros, β = 2", 2, L1S, zeros=0.7),
            Case("No zeros, β = 2", 2, L1S),
            Case("70% zeros, β = 1", 1, (0, 0.1, 1, 3), zeros=0.7),
        ],
    ),
    Study(
        "ridge",
        float,
        "`ridge` on every factor, at β = 2. The error is that of the missing cells.",
        [Case("95% missing", 2, RIDGES, missing=0.95), Case("10% missing", 2, RIDGES, missing=0.1)],
    ),
    Study(
        "alpha",
        float,
        f"`alpha` at β = 1. An outlier is a count of {OUTLIER} times the mean.",
        [Case("1% outliers", 1, ALPHAS, outliers=0.01), Case("No outliers", 1, ALPHAS)],
    ),
]


def model_of(factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def planted_factors(case, rng):
    factors = rng.exponential(size=(3, SIDE, RANK))
    factors[0][rng.random((SIDE, RANK)) < case.zeros] = 0
    return factors * np.cbrt(MEAN / model_of(factors).mean())


def data_from(truth, case, rng):
    if case.beta == 2:
        x = np.maximum(rng.normal(truth, NOISE * np.sqrt(np.mean(truth**2))), 0)
    else:
        x = rng.poisson(truth).astype(float)
    x[rng.random(x.shape) < case.outliers] = OUTLIER * MEAN
    x[rng.random(x.shape) < case.missing] = np.nan
    return x


def zeros_of_first_factor(fit, planted):
    """Which of its entries are zero, with the components in the planted order."""
    found = np.array(fit.factors)
    directions = [each / np.linalg.norm(each, axis=1, keepdims=True) for each in (planted, found)]
    likeness = np.einsum("mir,mis->mrs", *directions).prod(axis=0)
    first = found[0][:, linear_sum_assignment(likeness, maximize=True)[1]]
    return first < NEGLIGIBLE * first.max(axis=0)


def judge(fit, planted, cells):
    truth, is_zero = model_of(planted)[cells], planted[0] == 0
    found = zeros_of_first_factor(fit, planted)
    return Scores(
        error=np.linalg.norm(fit.reconstruct()[cells] - truth) / np.linalg.norm(truth),
        match=bt.match_score(fit, list(planted)),
        zeros_found=found[is_zero].mean() if is_zero.any() else 0.0,
        nonzeros_lost=found[~is_zero].mean(),
    )


def trial(study, case, max_iter, seed):
    """For one draw of the data, the scores at each value of the option."""
    rng = np.random.default_rng([seed, 1])  # unlike the start's
    planted = planted_factors(case, rng)
    x = data_from(model_of(planted), case, rng)
    cells = np.isnan(x) if case.missing else np.ones(x.shape, bool)
    settings = {"beta": case.beta, "seed": seed, "max_iter": max_iter}
    settings |= {"n_starts": 1, "progress": False}
    fits = (bt.cp(x, RANK, **settings, **{study.option: study.setting(v)}) for v in case.values)
    return [judge(fit, planted, cells) for fit in fits]


def row(study, case, max_iter, seeds):
    trials = on_all_cores(functools.partial(trial, study, case, max_iter), range(seeds))
    medians = [Scores(*scores) for scores in np.median(trials, axis=0)]
    worse = NOTICEABLE * medians[0].error
    if case.zeros:
        beside = "Zeros found", [percent(each.zeros_found) for each in medians]
    elif study.option == "l1":
        beside = "Nonzeros lost", [percent(each.nonzeros_lost) for each in medians]
    else:
        beside = "Match", [each.match for each in medians]
    return {
        "Case": case.name,
        "Option": f"`{study.option}`",
        "Values": list(case.values),
        "Error": [percent(each.error, lost=each.error > worse) for each in medians],
        "Also": beside[0],
        "At each value": beside[1],
    }


def main():
    options = arguments(__doc__, seeds=20)
    max_iter, seeds = (3, 1) if options.quick else (10_000, options.seeds)
    Report("penalties", options).table(
        f"CP of rank {RANK} on {SIDE}×{SIDE}×{SIDE}, as medians of {seeds} seeds. The error is "
        "relative, against the noiseless model, and bold where it is noticeably above the plain "
        "fit's. " + " ".join(study.caption for study in STUDIES),
        (row(study, case, max_iter, seeds) for study in STUDIES for case in study.cases),
    )


if __name__ == "__main__":
    main()
