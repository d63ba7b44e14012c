"""Whether fits that say `converged` are finished, and whether races repay. Nothing is timed."""

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from .harness import arguments, bars, record, save
from .problems import Problem, digits, flights, indian_pines, kinetic

COLUMNS = {
    ("month", "hour", "carrier", "dest"): 10,
    ("origin", "dest", "hour", "day"): 8,
    ("carrier", "dest", "month"): 6,
}
RACERS = 16


def after_converging(problem, more, seed):
    """The iterations until `converged`, and the share of the loss that `more` of them remove."""
    fit = problem.fit(seed=seed, max_iter=10 * more)
    onward = problem.fit(init=fit, tol=0, max_iter=more)
    return fit.n_iter, 1 - onward.loss / fit.loss, fit.converged


def race_and_whole_starts(problem, racers, seed):
    """The loss of a race, and the best of whole starts that together take as many iterations."""
    spent = []
    race = problem.fit(seed=seed, n_starts=racers, race=True, callback=lambda *_: spent.append(1))
    left, losses, rng = len(spent), [], np.random.default_rng(seed)
    while left > 0:
        fit = problem.fit(seed=rng, max_iter=min(left, 500))
        left -= fit.n_iter
        losses.append(fit.loss)
    return race.loss, min(losses), len(losses)


def race_problems(options, counts):
    yield "flights", next(iter(counts.values()))
    yield "flights by day", list(counts.values())[1]
    yield "digits", Problem(digits().astype("float32"), 10)
    yield "Indian Pines", Problem(indian_pines(options)[::3, ::3, ::4].copy(), 10)
    yield "Kinetic", Problem(kinetic(options, "float32")[::2, :, :, ::2].copy(), 6)


def main():
    options, rows, values = arguments(__doc__, only=""), [], {}
    counts = {modes: Problem(flights(*modes), rank) for modes, rank in COLUMNS.items()}
    seeds, more, racers = (range(1), 5, 2) if options.quick else (range(12), 1000, RACERS)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for modes, problem in counts.items() if options.only in "converged" else ():
            found = pool.map(functools.partial(after_converging, problem, more), seeds)
            iterations, gains, converged = np.transpose(list(found))
            facts = {"iterations": iterations.mean(), "converged": converged.mean()}
            name = ", ".join(modes)
            record(rows, modes=name, **facts, mean_gain=gains.mean(), worst_gain=gains.max())
            values[f"{name}: gained after converging"] = 100 * gains.mean()
        for name, problem in race_problems(options, counts) if options.only in "races" else ():
            found = pool.map(functools.partial(race_and_whole_starts, problem, racers), seeds)
            race, whole, starts = np.transpose(list(found))
            best = min(race.min(), whole.min())
            above = {"race": race.mean() / best - 1, "whole": whole.mean() / best - 1}
            record(rows, problem=name, whole_starts=starts.mean(), **above)
            values |= {f"{name}: {kind} above the best": 100 * v for kind, v in above.items()}
            if options.quick:
                break
    save("finishing", options, rows, bars(values, "% of the loss"))


if __name__ == "__main__":
    main()
