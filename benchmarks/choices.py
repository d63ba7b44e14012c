"""What the defaults of `layout`, `method` and `fuse` cost, beside the better named choice.

Each fit is one run, so that all the choices have the same start.
"""

import itertools
from statistics import median

import numpy as np
import opt_einsum

from .harness import isolated, per_iteration, timed
from .problems import PLAIN, Problem, shrunk, subscripts_for
from .real import model_name
from .report import Marked, Report, arguments, percent

LARGE = [
    ((1500, 1200), 6),
    ((10_000, 300), 24),
    ((250, 120, 90), 5),
    ((60, 50, 50, 40), 10),
    ((18, 18, 18, 18, 18), 16),
    ((200, 150, 100), (5, 4, 3)),
    ((60, 50, 50, 40), (6, 6, 6, 6)),
]
ORDINARY = [
    ((30, 20), 3),
    ((300, 200), 8),
    ((2000, 100), 25),
    ((40, 30, 20), 4),
    ((100, 80, 60), 12),
    ((20, 20, 20, 20), 6),
    ((40, 30, 20), (3, 3, 3)),
    ((80, 60, 40), (6, 5, 4)),
]
DENSITIES = (0.02, 0.1, 0.2, 0.5)
NOTICEABLE = 1.5  # a default is in bold if it takes this many times as long as the better choice


def over_the_best(default, *named):
    ratio = default / min(named)
    return Marked(ratio, "×", lost=ratio > NOTICEABLE)


def heading(shape, ranks):
    return {"Shape": "×".join(map(str, shape)), "Model": model_name(ranks)}


def planted_counts(shape, ranks):
    rng, is_cp = np.random.default_rng(0), isinstance(ranks, int)
    shapes = [block.shape for block in Problem(np.empty(shape), ranks).start()]
    blocks = [rng.gamma(0.7, 1, block_shape) for block_shape in shapes]
    model = opt_einsum.contract(subscripts_for(len(shape), is_cp), *blocks)
    return Problem(rng.poisson(model * (5 / model.mean())).astype(float, order="C"), ranks)


def layout_seconds(problem, beta, turns):
    """Of an iteration in each layout: "auto", "dense" and "sparse"."""
    settings = {"beta": beta, "seed": 0, "max_iter": 4, "fuse": True} | PLAIN
    layouts = ("auto", "dense", "sparse")
    fits = ([problem.fit(layout=name, **settings) for name in layouts] for _ in range(turns))
    return np.median([list(map(per_iteration, turn)) for turn in fits], axis=0)


def layout_row(shape, ranks, quick):
    cells = np.random.default_rng(0).random(shrunk(shape, quick))
    cases = list(itertools.product([0.5, 1, 2], ["float32", "float64"]))[-1 if quick else 0 :]
    turns = 1 if quick else 3  # so that the median leaves out a turn that compiled
    seconds = np.array(
        [
            [
                layout_seconds(Problem((cells < density).astype(dtype), ranks), beta, turns)
                for beta, dtype in cases
            ]
            for density in DENSITIES
        ]
    )
    auto, dense, sparse = np.moveaxis(seconds, -1, 0)
    ratios = auto / np.minimum(dense, sparse)
    return heading(shape, ranks) | {
        "Dense over sparse": list(np.median(dense / sparse, axis=1)),
        "Auto over the faster": over_the_best(np.exp(np.log(ratios).mean()), 1),
        "At worst": over_the_best(ratios.max(), 1),
    }


def method_row(shape, ranks, quick):
    problem, methods = planted_counts(shrunk(shape, quick), ranks), ("auto", "jcomm", "newton")
    settings = {"fuse": True, "n_starts": 1} | ({"max_iter": 3} if quick else {})
    # The first round compiles.
    _, *rounds = (
        [timed(problem.fit, seed=seed, method=method, **settings) for method in methods]
        for seed in range(2 if quick else 6)
    )
    runs = list(zip(*rounds, strict=True))
    seconds = [median(taken for taken, _ in each) for each in runs]
    losses = [median(fit.loss for _, fit in each) for each in runs]
    return heading(shape, ranks) | {
        "Seconds": seconds,
        "Auto over the faster": over_the_best(*seconds),
        "Loss over the best": [percent(loss / min(losses) - 1) for loss in losses],
    }


def seconds_of_fits(problem, fuse, settings):
    return [timed(problem.fit, seed=seed, fuse=fuse, **settings)[0] for seed in range(10)]


def fuse_row(shape, ranks, quick):
    problem = planted_counts(shrunk(shape, quick), ranks)
    settings = {"n_starts": 1} | ({"max_iter": 3} if quick else {})
    isolated(seconds_of_fits, problem, True, settings)  # fills the cache on disk
    runs = [isolated(seconds_of_fits, problem, fuse, settings) for fuse in (None, False, True)]
    first, total = [each[0] for each in runs], list(map(sum, runs))
    return heading(shape, ranks) | {
        "First fit, s": first,
        "Default over the faster": over_the_best(*first),
        "Ten fits, s": total,
        "Over ten": over_the_best(*total),
    }


def main():
    options = arguments(__doc__)
    report = Report("choices", options)

    def rows(row, cases):
        return (row(*case, options.quick) for case in cases[: 1 if options.quick else None])

    # First, while this process has loaded no kernel that its children would inherit.
    report.table(
        "Single runs on planted counts in a new process, with `fuse` at None / False / True.",
        rows(fuse_row, ORDINARY),
    )
    report.table(
        "Single runs on planted counts by auto / jcomm / newton, as medians of five starts.",
        rows(method_row, ORDINARY),
    )
    report.table(
        "An iteration of plain J-CoMM in each layout, at β = 0.5, 1 and 2 in both precisions, with "
        f"{' / '.join(f'{density:.0%}' for density in DENSITIES)} nonzeros.",
        rows(layout_row, LARGE),
    )


if __name__ == "__main__":
    main()
