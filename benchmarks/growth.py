"""Time and memory at ten times the cells, nonzeros and rank; and the distance from the limit."""

import itertools
import time
import tracemalloc

from betatensor.backends.numpy import NumpyBackend

from .harness import arguments, bars, per_iteration, record, save
from .problems import PAPER_BETAS, PLAIN, Problem, planted, scattered_counts, shrunk, synthetic

SPARSE_SHAPE = (183, 24, 1140, 1717)


def cost(problem):
    """Seconds per iteration at β = 1, and the most bytes allocated beyond the data."""
    seconds = per_iteration(problem.fit(seed=0, max_iter=6, **PLAIN))
    tracemalloc.start()
    problem.fit(seed=0, max_iter=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def pairs(quick):
    def dense(shape, rank):
        return planted(shrunk(shape, quick), rank)

    def sparse(count):
        return Problem(scattered_counts(SPARSE_SHAPE, count // (1000 if quick else 1)), 10)

    yield "cells", dense((80, 70, 60, 50), 10), dense((142, 125, 107, 89), 10)
    yield "nonzeros", sparse(300_000), sparse(3_000_000)
    yield "rank", dense((80, 70, 60, 50), 10), dense((80, 70, 60, 50), 100)


def over_products(problem, beta):
    """An iteration's time over that of its tiles' matrix products, timed where they run."""
    original, inside = NumpyBackend.matmul, [0.0]

    def clocked(backend, a, b):
        began = time.perf_counter()
        product = original(backend, a, b)
        inside[0] += time.perf_counter() - began
        return product

    marks = []
    NumpyBackend.matmul = clocked
    try:
        problem.fit(
            seed=0,
            beta=beta,
            max_iter=10,
            fuse=False,
            **PLAIN,
            callback=lambda *_: marks.append((time.perf_counter(), inside[0])),
        )
    finally:
        NumpyBackend.matmul = original
    (first_wall, first_inside), (wall, in_products) = marks[0], marks[-2]
    return (wall - first_wall) / (in_products - first_inside)


def main():
    options, rows, values = arguments(__doc__), [], {}
    for name, small, large in pairs(options.quick):
        (seconds, peak), (more_seconds, more_peak) = cost(small), cost(large)
        values |= {
            f"10× {name}: time": more_seconds / seconds,
            f"10× {name}: memory": more_peak / peak,
        }
        times = {"ms": 1e3 * seconds, "ms_10x": 1e3 * more_seconds}
        record(rows, grown=name, **times, megabytes=peak / 1e6, megabytes_10x=more_peak / 1e6)
    for model, beta in itertools.product(["cp", "tucker"], [*PAPER_BETAS, 2.0]):
        ratio = over_products(synthetic(model, options), beta)
        values[f"{model}, β = {beta:g}: over its products"] = ratio
        record(rows, model=model, beta=beta, over_products=ratio)
    save("growth", options, rows, bars(values, "ratio", line=10))


if __name__ == "__main__":
    main()
