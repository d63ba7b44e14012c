"""How many iterations each extrapolation needs to reach the loss of 500 plain ones.

The loss never rises, so a run ends as soon as it gets there. Nothing here is timed.
"""

import functools
import itertools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from .harness import arguments, bars, record, save
from .problems import PAPER_BETAS, PAPER_RANKS, PLAIN, Problem, indian_pines, planted, shrunk, uber

POSITIVE, COUNTS = ("cp", "tucker", "pines"), ("uber cp", "uber tucker")
HALF_THE_PAPERS_SHAPE = (40, 35, 30, 25)


def problem_for(name, seed, options):
    if name == "pines":
        return Problem(indian_pines(options), 10)
    if name in COUNTS:
        return uber(options, 10) if name == "uber cp" else uber(options)
    return planted(shrunk(HALF_THE_PAPERS_SHAPE, options.quick), PAPER_RANKS[name], seed)


def measure(options, case):
    name, beta, seed = case
    problem, most = problem_for(name, seed, options), 10 if options.quick else 500
    shared = {"beta": beta, "seed": seed, "max_iter": most} | PLAIN
    target, found = problem.fit(**shared).loss, {}
    for variant in options.variants.split(","):
        fit = problem.fit(
            **shared | {"extrapolate": variant}, callback=lambda _, loss, __: loss <= target
        )
        found[variant] = fit.n_iter if fit.loss <= target else most + 1, fit.loss / target
    return found


def main():
    options, rows, seeds = arguments(__doc__, variants="auto,log,bmme"), [], range(3)
    names = POSITIVE + COUNTS * bool(options.quick or options.uber)
    cases = [*itertools.product(names, PAPER_BETAS), *itertools.product(POSITIVE, (0.0, 2.0))]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        runs = pool.map(
            functools.partial(measure, options), [(*c, s) for c in cases for s in seeds]
        )
        for name, beta in cases:
            found = list(itertools.islice(runs, len(seeds)))
            for variant in found[0]:
                iterations, ratios = np.array([run[variant] for run in found]).T
                medians = {"iterations": np.median(iterations), "loss_ratio": np.median(ratios)}
                record(rows, problem=name, beta=beta, variant=variant, **medians, each=iterations)
    summary = {
        variant: {
            "median": float(np.median([r["each"] for r in rows if r["variant"] == variant])),
            "worst_loss_ratio": max(
                float(r["loss_ratio"]) for r in rows if r["variant"] == variant
            ),
        }
        for variant in found[0]
    }
    values = {f"{r['problem']}, β = {r['beta']:g}, {r['variant']}": r["iterations"] for r in rows}
    save(
        "extrapolation", options, rows, bars(values, "iterations, median of seeds", 500), **summary
    )


if __name__ == "__main__":
    main()
