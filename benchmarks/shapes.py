"""What the paper's problems hide: other β, precisions, methods, ranks, shapes and storage."""

import numpy as np

from . import baselines
from .harness import arguments, bars, per_iteration, record, save, timed
from .problems import PAPER_RANKS, PAPER_SHAPE, PLAIN, Problem, planted, shrunk

TUCKER = PAPER_RANKS["tucker"]
# Each case differs from the paper's CP problem at β = 1.5 as it says.
CASES = {
    **{f"β = {beta:g}": {"beta": beta} for beta in (0.0, 0.3, 1.2, 2.0)},
    **{f"Tucker, β = {beta:g}": {"beta": beta, "ranks": TUCKER} for beta in (0.0, 1.2, 2.0)},
    "float64": {"dtype": "float64"},
    "Tucker, float64": {"dtype": "float64", "ranks": TUCKER},
    "B-CoMM": {"method": "bcomm"},
    "Tucker, B-CoMM": {"method": "bcomm", "ranks": TUCKER},
    "rank 100": {"ranks": 100},
    "200×200×200, rank 100": {"shape": (200, 200, 200), "ranks": 100},
    "20000×30×30": {"shape": (20000, 30, 30)},
    "Tucker, 20000×30×30": {"shape": (20000, 30, 30), "ranks": (10, 10, 10)},
    "500×500×3": {"shape": (500, 500, 3)},
    "1000×1000×3": {"shape": (1000, 1000, 3)},
    "Tucker, 1000×1000×3": {"shape": (1000, 1000, 3), "ranks": (20, 20, 3)},
    "2000×1500": {"shape": (2000, 1500)},
    "2000×1500, rank 100": {"shape": (2000, 1500), "ranks": 100},
    "200000×3×3": {"shape": (200000, 3, 3)},
    "Fortran order": {"order": "F"},
    "Tucker, Fortran order": {"order": "F", "ranks": TUCKER},
    "entries at the bound": {"at_bound": 0.6},
    "20×20×20": {"shape": (20, 20, 20)},
    "Tucker, 20×20×20": {"shape": (20, 20, 20), "ranks": (5, 5, 5)},
}


def measure(
    quick,
    shape=PAPER_SHAPE,
    ranks=10,
    beta=1.5,
    dtype="float32",
    method="jcomm",
    order="C",
    at_bound=0,
):
    x = planted(shrunk(shape, quick), ranks, dtype=dtype).x
    problem = Problem(np.asarray(x, order=order), ranks)
    start, rng = problem.start(), np.random.default_rng(0)
    # Late in a fit of counts, most entries have sunk to the bound, and stay there.
    for block in start * bool(at_bound):
        block[rng.random(block.shape) < at_bound] = 1e-10
    if at_bound:
        problem = Problem(np.einsum(problem.subscripts, *start, optimize=True).copy(), ranks)
    iterations = 50 if x.size < 10**5 and not quick else 3
    settings = {"init": start, "beta": beta, "method": method, "layout": "dense"} | PLAIN
    ours = per_iteration(problem.fit(max_iter=iterations + 3, **settings))
    literal = baselines.seconds_per_iteration(problem, start, beta, method, iterations)
    return {
        "ms": 1e3 * ours,
        "literal_ms": 1e3 * literal,
        "speed_up": literal / ours,
        "set_up_ms": 1e3 * timed(problem.fit, max_iter=0, **settings)[0],
    }


def main():
    options, rows = arguments(__doc__, only=""), []
    for name, case in CASES.items():
        if options.only in name:
            record(rows, case=name, **measure(options.quick, **case))
    ratios = {row["case"]: row["speed_up"] for row in rows}
    save(
        "shapes",
        options,
        rows,
        bars(ratios, "speed-up per iteration over the literal algorithm", 2),
    )


if __name__ == "__main__":
    main()
