"""How much sooner the default settings reach the loss of 200 literal J-CoMM iterations.

Running those would take an hour. Plain J-CoMM has the same iterates, so it gives their loss, and
their time is 200 times that of the literal algorithm's best iteration.
"""

import itertools

import numpy as np

from . import baselines
from .harness import arguments, bars, record, save, timed
from .problems import PAPER_BETAS, PLAIN, paper_problem

ITERATIONS = 200


def measure(problem, beta):
    start = problem.start()
    target = problem.fit(init=start, beta=beta, max_iter=ITERATIONS, threads=None, **PLAIN).loss
    literal = ITERATIONS * baselines.seconds_per_iteration(problem, start, beta)
    seconds, fit = timed(
        problem.fit, init=start, beta=beta, callback=lambda _, loss, __: loss <= target
    )
    return {
        "reached": bool(fit.loss <= target),
        "iterations": fit.n_iter,
        "seconds": seconds,
        "literal_seconds": literal,
        "speed_up": literal / seconds,
    }


def main():
    options, rows = arguments(__doc__), []
    for name, beta in itertools.product(["cp", "tucker", "uber"], PAPER_BETAS):
        if problem := paper_problem(name, options):
            record(rows, problem=name, beta=beta, **measure(problem, beta))
    ratios = {f"{r['problem']}, β = {r['beta']:g}": r["speed_up"] for r in rows if r["reached"]}
    mean = float(np.exp(np.mean(np.log(list(ratios.values())))))
    figure = bars(ratios, "times sooner than the literal algorithm", line=1)
    save("time_to_loss", options, rows, figure, geometric_mean=mean, missed=len(rows) - len(ratios))


if __name__ == "__main__":
    main()
