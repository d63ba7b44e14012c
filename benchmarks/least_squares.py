"""β = 2 with default settings, beside TensorLy's HALS and scikit-learn's coordinate descent.

One thread, float64, one start. A peer's final loss is that of its default number of iterations.
Each side is timed to 20%, 5% and 1% above it, set-up and compilation included: in a new process
each time, and taking turns. The peer is told beforehand how many iterations it needs, so it
computes no loss.
"""

import bisect
import functools
import warnings

import numpy as np
import tensorly.decomposition as td
from sklearn.decomposition import NMF
from threadpoolctl import threadpool_limits

from .harness import arguments, bars, isolated, record, save, timed
from .peers import tensorly
from .problems import Problem, indian_pines, kinetic

MARGINS = (0.2, 0.05, 0.01)


def coordinate_descent(problem, start, iterations):
    nmf = NMF(problem.ranks, init="custom", solver="cd", tol=0, max_iter=iterations)
    return [nmf.fit_transform(problem.x, W=start[0], H=start[1].T.copy()), nmf.components_.T]


def contests(options):
    """Each contest's name and problem, the peer, and its default number of iterations."""
    cp = functools.partial(tensorly, td.non_negative_parafac_hals)
    tucker = functools.partial(tensorly, td.non_negative_tucker_hals)
    pines, spectra = indian_pines(options, "float64"), kinetic(options)
    yield "Indian Pines CP", Problem(pines, 10), cp, 100
    yield "Indian Pines Tucker", Problem(pines, (10, 10, 10)), tucker, 100
    yield "Kinetic CP", Problem(spectra, 4), cp, 100
    yield "Kinetic Tucker", Problem(spectra, (4, 4, 4, 4)), tucker, 100
    matrix = Problem(pines.reshape(-1, pines.shape[-1]), 10)
    yield "Indian Pines matrix", matrix, coordinate_descent, 200


def run_peer(peer, problem, start, iterations):
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return timed(peer, problem, [block.copy() for block in start], iterations)[0]


def peer_loss(peer, problem, start, iterations):
    """Of one whole run: TensorLy's Tucker falls far more slowly if it is resumed in steps."""
    with warnings.catch_warnings(action="ignore"):
        return problem.loss(peer(problem, [block.copy() for block in start], iterations), 2)


def run_ours(problem, start, target):
    seconds, fit = timed(
        problem.fit, init=start, beta=2, callback=lambda _, loss, __: loss <= target
    )
    return seconds if fit.loss <= target else np.inf


def measure(options, problem, peer, most):
    start = problem.fit(seed=options.seed, max_iter=0).blocks
    loss_after = functools.cache(functools.partial(peer_loss, peer, problem, start))
    call = (lambda function, *args: function(*args)) if options.quick else isolated
    for margin in MARGINS:
        target = loss_after(most) * (1 + margin)
        needed = 1 + bisect.bisect(
            range(1, most), False, key=lambda n, t=target: loss_after(n) <= t
        )
        turns = [
            (
                call(run_peer, peer, problem, start, needed),
                call(run_ours, problem, start, target),
            )
            for _ in range(1 if options.quick else 3)
        ]
        theirs, ours = np.transpose(turns)
        seconds = {"peer_seconds": np.median(theirs), "our_seconds": np.median(ours)}
        yield {"above": margin, **seconds, "speed_up": np.median(theirs / ours)}


def main():
    options, rows = arguments(__doc__, only="", seed=0), []
    for name, problem, peer, most in contests(options):
        if options.only in name:
            for row in measure(options, problem, peer, 3 if options.quick else most):
                record(rows, problem=name, **row)
    values = {f"{r['problem']}, {r['above']:.0%} above": r["speed_up"] for r in rows}
    save("least_squares", options, rows, bars(values, "times sooner than the peer", line=2))


if __name__ == "__main__":
    main()
