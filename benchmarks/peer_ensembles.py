"""An ensemble of mutational signatures, beside the same fits made one by one. `peers` runs it."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import betatensor as bt

from .harness import timed
from .peer_calls import release
from .problems import Problem, Unavailable
from .real import real_problem
from .report import percent, speed_up

RANKS, RESAMPLES = range(2, 9), 100
STEPS = 10_000  # the least that SigProfilerExtractor takes
TURNS = 3
_TINY = 1e-30


def plain_steps(x, rank, rng, steps):
    """Lee and Seung's multiplicative updates at β = 1."""
    w, h = rng.random((len(x), rank)), rng.random((rank, x.shape[1]))
    for _ in range(steps):
        w *= (x / (w @ h + _TINY)) @ h.T / h.sum(axis=1)
        h *= w.T @ (x / (w @ h + _TINY)) / w.sum(axis=0)[:, None]
    return [w, h.T]


def sigprofiler(x, rank, rng, steps):
    """Its NMF class, with the settings that its pipeline passes by default: float32, in torch."""
    import torch
    from SigProfilerExtractor.nmf_cpu import NMF

    limits = {"min_iterations": steps, "test_conv": steps, "max_iterations": 100 * steps}
    cells = torch.from_numpy(np.maximum(x, 1e-4))  # a zero would make its loss NaN
    nmf = NMF(cells, rank, tolerance=1e-15, init_method="random", generator=rng, **limits)
    nmf.fit()
    return [nmf.W[0].numpy(), nmf.H[0].numpy().T]


def sampled(method, x, ranks, count, steps):
    """The mean seconds of a fit, and the median of our loss, from one start, over its loss."""
    rng, seconds, ratios = np.random.default_rng(0), [], []
    method(x, 2, rng, 1)  # whatever it loads on first use is not counted
    for rank in [*ranks] * count:
        problem = Problem(rng.poisson(x).astype(float), rank)
        took, blocks = timed(method, problem.x, rank, rng, steps)
        seconds.append(took)
        fit = problem.fit(seed=rng, n_starts=1)  # as each fit of an ensemble is
        ratios.append(problem.loss(fit.blocks, 1) / problem.loss(blocks, 1))
    return np.mean(seconds), np.median(ratios)


def report_ensemble(report, options):
    x = real_problem("genomes-21", 2, options).x
    ranks, resamples, steps = ([2], 2, 5) if options.quick else (RANKS, RESAMPLES, STEPS)
    fits = len(ranks) * resamples

    def ours(n_starts=resamples, **how):
        settings = {"resample": "counts", "mode": 1, "seed": 0, "progress": False}
        return timed(bt.ensemble, x, ranks, n_starts=n_starts, **how, **settings)[0]

    baselines = {f"{steps:,} multiplicative steps in NumPy": (plain_steps, 3)}
    try:
        package_name = release("SigProfilerExtractor")
        release("torch")
        baselines[f"The engine of {package_name}"] = (sigprofiler, 1)
    except Unavailable as reason:
        report.say(f"Skipped SigProfilerExtractor: {reason}.")

    def rows():
        ours(n_starts=2, threads=1)  # compiles
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
            ours(n_starts=8, executor=pool)  # starts its workers
            ways = {"threads": 1}, {"threads": 2}, {"executor": pool}
            turns = np.array(
                [[ours(**how) for how in ways] for _ in range(1 if options.quick else TURNS)]
            )
        seconds, (_, threaded, pooled) = np.median(turns[:, 0]), np.median(turns[:, :1] / turns, 0)
        for name, (method, count) in baselines.items():
            each, ratio = sampled(method, x, ranks, count, steps)
            yield {
                "Baseline": name,
                "Fits timed": f"{count * len(ranks)} of {fits}",
                "Baseline, s (scaled up)": fits * each,
                "We, s": seconds,
                "Speed-up (scaled up)": speed_up(fits * each / seconds),
                "Our second thread": speed_up(threaded),
                "A running pool of two": speed_up(pooled),
                "Our loss over its": percent(ratio - 1, lost=ratio > 1.001),
            }

    report.table(
        f"An ensemble of genomes-21: ranks {ranks[0]} to {ranks[-1]}, with {resamples} Poisson "
        f"resamples each. A baseline's time is scaled to all {fits} fits. Ours includes the "
        "pairing and the consensus.",
        rows(),
    )
