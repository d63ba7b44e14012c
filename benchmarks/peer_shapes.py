"""Signed and unimodal components at β = 2, beside TensorLy and MatCoupLy. `peers` runs it.

Every library makes its default call, from a start of its own choosing, with several seeds.
"""

import math
import warnings
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np

from .harness import timed
from .peer_calls import installed
from .problems import Unavailable
from .real import model_name, real_problem
from .report import Marked

SEEDS = 3
SLACK = 1e-4  # of a peer's loss, since two fits of one minimum end this far apart


class Case(NamedTuple):
    data: str
    rank: int
    shape: str  # the name of our option
    mode: int


SHAPED_CASES = {
    "shapes-serology": Case("serology", 3, "signed", 0),
    "shapes-organic": Case("unclipped organic", 6, "unimodal", 1),
    "shapes-grape": Case("grape", 3, "unimodal", 1),
}


class ShapedPeer(NamedTuple):
    name: str
    package: str
    call: Callable  # from a problem, a case, a seed and its options, to the seconds and factors


def _tensorly(problem, case, seed, **limit):
    from tensorly import decomposition

    if np.isnan(problem.x).any():
        raise Unavailable("its constrained fits take no missing cells")
    others = [mode for mode in range(problem.x.ndim) if mode != case.mode]
    if case.shape == "signed":
        decompose, shapes = decomposition.non_negative_parafac_hals, {"nn_modes": set(others)}
    else:
        # It takes one constraint a mode, so its unimodal columns are even free to be negative.
        decompose = decomposition.constrained_parafac
        shapes = {"unimodality": {case.mode: True}, "non_negative": dict.fromkeys(others, True)}
    seconds, (weights, factors) = timed(
        decompose, problem.x, problem.ranks, random_state=seed, **shapes, **limit
    )
    return seconds, [factors[0] * weights, *factors[1:]]


def _matcouply(problem, case, seed, **limit):
    """Each slice has a second factor of its own there. A constraint that ties them makes it CP."""
    from matcouply import decomposition, penalties

    class TiedAndNonnegative(penalties.HardConstraintMixin, penalties.MatricesPenalty):
        def factor_matrices_update(self, factor_matrices, feasibility_penalties, auxes):
            mean = np.average(factor_matrices, axis=0, weights=feasibility_penalties)
            return [np.maximum(mean, 0) for _ in factor_matrices]

    # It loops over the slices in Python, so they are along the shortest mode.
    others = sorted(set(range(3)) - {case.mode}, key=problem.x.shape.__getitem__)
    order = [*others, case.mode]
    x = np.ascontiguousarray(problem.x.transpose(order))
    settings = {"mask": list(1.0 - np.isnan(x))} if np.isnan(x).any() else {}
    shape = [penalties.Unimodality(non_negativity=True)] if case.shape == "unimodal" else []
    settings["regs"] = [[penalties.NonNegativity()], [TiedAndNonnegative()], shape]
    settings |= {"random_state": seed, "return_admm_vars": True} | limit
    slices = list(np.nan_to_num(x))
    seconds, (model, admm) = timed(decomposition.cmf_aoadmm, slices, problem.ranks, **settings)
    # Only ADMM's auxiliary factors meet the constraints exactly.
    (first,), (tied,), shaped = admm.auxes
    factors = [first, tied[0], shaped[0] if shaped else model[1][2]]
    return seconds, [factors[order.index(mode)] for mode in range(3)]


PEERS = [
    ShapedPeer("TensorLy", "tensorly", _tensorly),
    ShapedPeer("MatCoupLy", "matcouply", _matcouply),
]


def peer_result(peer, problem, case, seeds, options):
    """Its median seconds and loss, over as many seeds as its time allows."""
    limit, runs = {"n_iter_max": 2} if options.quick else {}, []
    with warnings.catch_warnings(action="ignore"):
        peer.call(problem, case, 0, n_iter_max=1)  # loads and compiles
        for seed in seeds:
            seconds, factors = peer.call(problem, case, seed, **limit)
            runs.append((seconds, problem.loss(factors, 2)))
            if sum(seconds for seconds, _ in runs) > options.seconds:
                break
    return map(median, zip(*runs, strict=True))


def seconds_to_loss(seconds, fit, target):
    """Counted back from the call's end, so that all that came before the history is included."""
    reached = np.flatnonzero(fit.history.loss <= (1 + SLACK) * target)
    times = seconds - fit.history.time[-1] + fit.history.time
    return float(times[reached[0]]) if len(reached) else math.inf


def shown_seconds(runs, target, peer_seconds):
    times = [seconds_to_loss(*run, target) for run in runs]
    if not (missed := sum(map(math.isinf, times))):
        return Marked(median(times), lost=median(times) > peer_seconds)
    misses = f"**never with {missed} of {len(times)} seeds**"
    return misses if math.isinf(median(times)) else f"{median(times):.3g} ({misses})"


def rows_of(case, problem, peers, options, skipped):
    seeds = range(1, 2 if options.quick else SEEDS + 1)
    settings = {"beta": 2, case.shape: case.mode} | ({"max_iter": 3} if options.quick else {})
    problem.fit(seed=0, **settings)  # compiles
    searches = [timed(problem.fit, seed=seed, **settings) for seed in seeds]
    singles = [timed(problem.fit, seed=seed, n_starts=1, **settings) for seed in seeds]
    our_loss = median(problem.loss(fit.blocks, 2) for _, fit in searches)
    yield {
        "Case": f"{case.data}, {model_name(case.rank)}, `{case.shape}={case.mode}`",
        "Library": "betatensor",
        "Loss": f"{our_loss:.5g}",
        "A fit, s": median(seconds for seconds, _ in searches),
        "Our default call to it, s": None,
        "One run to it, s": None,
    }
    for peer in peers:
        try:
            seconds, loss = peer_result(peer, problem, case, seeds, options)
        except Unavailable as reason:
            skipped[f"{peer.name} on {case.data}"] = reason
            continue
        yield {
            "Case": "",
            "Library": peer.name,
            "Loss": f"{loss:.5g}",
            "A fit, s": seconds,
            "Our default call to it, s": shown_seconds(searches, loss, seconds),
            "One run to it, s": shown_seconds(singles, loss, seconds),
        }


def report_shapes(report, names, options, skipped, releases):
    peers = installed(PEERS, skipped, releases)

    def rows():
        for name in names:
            case = SHAPED_CASES[name]
            try:
                problem = real_problem(case.data, case.rank, options)
            except Unavailable as reason:
                skipped[name] = reason
                continue
            yield from rows_of(case, problem, peers, options, skipped)

    report.table(
        f"Default fits with a shape, as medians of up to {SEEDS} seeds, and when we come within "
        f"{SLACK:.2%} of each peer's loss, all set-up included. MatCoupLy has no CP model, so a "
        "constraint of ours ties its slices together.",
        rows(),
    )
