"""Fused kernels beside array operations, two threads beside one, and the time to compile.

The two things that are compared take turns, so that both meet the same noise.
"""

import numpy as np

from .harness import arguments, bars, isolated, per_iteration, record, save, timed
from .problems import PLAIN, Problem, scattered_counts, synthetic, uber


def cases(options):
    for model in ("cp", "tucker"):
        for beta in (0.5, 1.0, 1.5):
            yield f"{model}, β = {beta:g}", synthetic(model, options), beta
    if tucker := uber(options):
        yield "Uber Tucker, β = 0.5", tucker, 0.5
        yield "Uber Tucker, β = 1", tucker, 1.0
        yield "Uber CP, β = 1", uber(options, 10), 1.0
    nonzeros = 3000 if options.quick else 3_000_000
    yield "scattered", Problem(scattered_counts((183, 24, 1140, 1717), nonzeros), 10), 1.0


def seconds_to_compile(problem, beta):
    """In a new process, the first fit's time less the second's. Loading llvmlite is included."""
    settings = {"beta": beta, "seed": 0, "max_iter": 1, "fuse": True}
    problem.fit(**settings | {"fuse": False})
    first, second = (timed(problem.fit, **settings)[0] for _ in range(2))
    return first - second


def measure(problem, beta, quick):
    variants = [{"fuse": False}, {"fuse": True}, {"fuse": True, "threads": 2}]
    settings = {"beta": beta, "seed": 0, "max_iter": 5} | PLAIN
    turns = [
        [per_iteration(problem.fit(**settings, **variant)) for variant in variants]
        for _ in range(1 if quick else 5)
    ]
    arrays, fused, two_threads = np.transpose(turns)
    return {
        "arrays_ms": 1e3 * np.median(arrays),
        "fused_ms": 1e3 * np.median(fused),
        "speed_up": np.median(arrays / fused),
        "two_threads": np.median(fused / two_threads),
        "compile_s": 0.0 if quick else isolated(seconds_to_compile, problem, beta),
    }


def main():
    options, rows = arguments(__doc__, only=""), []
    for name, problem, beta in cases(options):
        if options.only in name:
            record(rows, case=name, **measure(problem, beta, options.quick))
    ratios = {row["case"]: row["speed_up"] for row in rows}
    save("kernels", options, rows, bars(ratios, "kernels' speed-up per iteration", line=1))


if __name__ == "__main__":
    main()
