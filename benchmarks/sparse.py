"""Sparse data: against pyttb per sweep, at 3 million nonzeros, and the choice of layout."""

import itertools

import numpy as np

from .growth import SPARSE_SHAPE
from .harness import arguments, bars, isolated, peak_megabytes, per_iteration, record, save, timed
from .problems import PLAIN, Problem, scattered_counts, shrunk, uber


def against_pyttb(problem):
    from threadpoolctl import threadpool_limits

    from .peers import cp_apr, sparse_forms

    (ours, theirs), start = sparse_forms(problem.x), problem.start()
    with threadpool_limits(1):
        short, long = (
            timed(cp_apr, theirs, start, n, algorithm="mu", maxinneriters=1)[0] for n in (1, 5)
        )
    found = {"pyttb_ms": 1e3 * (long - short) / 4}
    for dtype in ("float64", "float32"):
        fit = Problem(ours, 10).fit(init=start, max_iter=50, dtype=dtype, **PLAIN)
        found[f"{dtype}_ms"] = 1e3 * per_iteration(fit)
        found[f"{dtype}_speed_up"] = found["pyttb_ms"] / found[f"{dtype}_ms"]
    return found


def at_scale(count, ranks):
    fit = Problem(scattered_counts(SPARSE_SHAPE, count), ranks).fit(seed=0, max_iter=7, **PLAIN)
    return {"ms": 1e3 * per_iteration(fit), "process_megabytes": peak_megabytes()}


def layouts(shape, ranks, beta, density):
    x = (np.random.default_rng(0).random(shape, dtype=np.float32) < density).astype(np.float32)
    return {
        f"{layout}_ms": 1e3
        * per_iteration(Problem(x, ranks).fit(beta=beta, layout=layout, max_iter=5, **PLAIN))
        for layout in ("dense", "sparse", "auto")
    }


def main():
    options, rows, values = arguments(__doc__), [], {}
    if problem := uber(options, 10, "float64"):
        record(rows, case="Uber CP", **against_pyttb(problem))
    for count, ranks in itertools.product([300_000, 3_000_000], [10, (10, 10, 10, 10)]):
        count //= 1000 if options.quick else 1
        record(rows, nonzeros=count, ranks=str(ranks), **isolated(at_scale, count, ranks))
    shape = shrunk((60, 50, 50, 40), options.quick)
    for ranks, beta, density in itertools.product(
        [10, (6,) * 4], [0.5, 1.0], [0.005, 0.02, 0.05, 0.15]
    ):
        found = layouts(shape, ranks, beta, density)
        values[f"ranks {ranks}, β = {beta:g}, {density:.1%} nonzero"] = (
            found["sparse_ms"] / found["dense_ms"]
        )
        record(rows, ranks=str(ranks), beta=beta, density=density, **found)
    save("sparse", options, rows, bars(values, "sparse time over dense time", line=1))


if __name__ == "__main__":
    main()
