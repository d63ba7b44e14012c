"""Other libraries, by time to the same loss: one thread, float64, one start, one loss function.

A peer runs from the start for 1, 2, 4, ... iterations, until a run takes --seconds. We are then
timed, at default settings but for tol=0, to its best loss within 1%. Every time includes set-up.
"""

import functools
import warnings

import numpy as np
import pyttb
import tensorly.decomposition as td
from sklearn.decomposition import NMF
from tensorly.cp_tensor import CPTensor
from tensorly.tucker_tensor import TuckerTensor
from threadpoolctl import threadpool_limits

import betatensor as bt

from .harness import arguments, panels, record, save, timed
from .problems import Problem, indian_pines, uber


def sparse_forms(x):
    """The same cells for us and for pyttb."""
    coords = np.argwhere(x)
    values = x[tuple(coords.T)]
    return bt.SparseTensor(coords, values, x.shape), pyttb.sptensor(
        coords, values[:, None], x.shape
    )


def cp_apr(tensor, start, iterations, **settings):
    settings |= {"init": pyttb.ktensor(start), "maxiters": iterations, "stoptol": 0, "printitn": 0}
    model = pyttb.cp_apr(tensor, start[0].shape[1], **settings)[0]
    return [model.factor_matrices[0] * model.weights, *model.factor_matrices[1:]]


def tensorly(function, problem, start, iterations):
    init = CPTensor((None, start)) if problem.is_cp else TuckerTensor((start[0], start[1:]))
    head, factors = function(problem.x, problem.ranks, n_iter_max=iterations, init=init, tol=0)
    return [factors[0] * head, *factors[1:]] if problem.is_cp else [head, *factors]


def sklearn(problem, beta, start, iterations):
    nmf = NMF(problem.ranks, init="custom", solver="mu", beta_loss=beta, tol=0, max_iter=iterations)
    return [nmf.fit_transform(problem.x, W=start[0], H=start[1].T.copy()), nmf.components_.T]


def contests(options):
    """Each peer's name, problem, β and function, and the data as we are given it."""
    pines = indian_pines(options, "float64")
    cp, tucker = Problem(pines, 10), Problem(pines, (10, 10, 10))
    for name, function, problem in [
        ("TensorLy CP MU", td.non_negative_parafac, cp),
        ("TensorLy Tucker MU", td.non_negative_tucker, tucker),
    ]:
        yield name, problem, 2.0, functools.partial(tensorly, function, problem), problem
    matrix = Problem(pines.reshape(-1, pines.shape[-1]), 10)
    for beta in (0.5, 1.0):
        yield (
            f"scikit-learn NMF, β = {beta:g}",
            matrix,
            beta,
            functools.partial(sklearn, matrix, beta),
            matrix,
        )
    if counts := uber(options, 10, "float64"):
        ours, theirs = sparse_forms(counts.x)
        for algorithm in ("mu", "pdnr", "pqnr"):
            peer = functools.partial(cp_apr, theirs, algorithm=algorithm)
            yield f"pyttb cp_apr {algorithm}", counts, 1.0, peer, Problem(ours, 10)


def peer_runs(peer, problem, start, beta, budget):
    runs = []
    while not runs or runs[-1][0] < budget:
        seconds, blocks = timed(peer, [block.copy() for block in start], 2 ** len(runs))
        runs.append((seconds, problem.loss(blocks, beta)))
    return runs


def race(problem, beta, peer, ours, budget):
    start = ours.fit(seed=0, max_iter=0).blocks
    runs = peer_runs(peer, problem, start, beta, budget)
    # Time that a peer spends after it has all but converged should not count against it.
    least = min(loss for _, loss in runs)
    seconds, target = next(run for run in runs if run[1] <= 1.01 * least)
    limits = {"tol": 0, "max_iter": 10**6, "max_time": 4 * max(seconds, budget)}
    took, fit = timed(
        ours.fit, init=start, beta=beta, callback=lambda _, loss, __: loss <= target, **limits
    )
    reached = problem.loss(fit.blocks, beta) / target
    return {
        "peer_seconds": seconds,
        "peer_loss": target,
        "our_seconds": took,
        "our_loss_over_peers": reached,
        "speed_up": seconds / took if reached <= 1 + 1e-9 else None,
        "peer_runs": runs,
        "our_curve": [fit.history.time + took - fit.history.time[-1], fit.history.loss],
    }


def main():
    options, rows = arguments(__doc__, seconds=4.0, only=""), []
    warnings.simplefilter("ignore")  # the peers warn when they stop at their iteration limit
    with threadpool_limits(1):
        for name, *contest in contests(options):
            if options.only not in name:
                continue
            try:
                record(
                    rows, peer=name, **race(*contest, 0.02 if options.quick else options.seconds)
                )
            except AssertionError as error:  # how pyttb's solvers give up
                record(rows, peer=name, failed=str(error))
    finished = [row for row in rows if "failed" not in row]
    figure, grid = panels(3, 3)
    for axes, row in zip(grid.flat, finished, strict=False):
        axes.loglog(*np.array(row["peer_runs"]).T, "o-", label="peer")
        axes.loglog(*np.array(row["our_curve"])[:, 1:], label="betatensor")
        axes.set(title=row["peer"], xlabel="seconds", ylabel="loss")
        axes.tick_params(which="minor", labelbottom=False)
    for axes in grid.flat[len(finished) :]:
        axes.set_axis_off()
    grid[0, 0].legend()
    save("peers", options, rows, figure)


if __name__ == "__main__":
    main()
