"""Other libraries on real data: one thread, float64, the same starts, and one loss function.

A peer runs to its own default stop. Where that would take minutes, its limit of iterations is
lowered. We are then timed to the loss that it reached, and through a whole default fit. Both sides
have loaded and compiled before that; our first fit, which has not, is shown too.
"""

import math
from statistics import geometric_mean, median, median_low
from typing import NamedTuple

from .harness import compile_anew, isolated, timed
from .peer_calls import (
    PYTTB_MU,
    PYTTB_PDNR,
    RCPPML,
    SKLEARN_CD,
    SKLEARN_MU,
    TENSORLY_HALS,
    TENSORLY_MU,
    TENSORTOOLS,
    release,
)
from .peer_ensembles import report_ensemble
from .problems import Unavailable
from .real import model_name, real_problem
from .report import Marked, Report, arguments, percent, speed_up

ROUNDING = 1e-6  # between our own loss and the judge's
PATIENCE = 3  # we give up on a peer's loss after this many times our default fit's iterations


class Case(NamedTuple):
    data: str
    ranks: int | tuple
    beta: float
    peers: list
    starts: int = 3


CASES = {
    "genomes-21": Case("genomes-21", 5, 1, [SKLEARN_MU]),
    "genomes-192": Case("genomes-192", 10, 1, [SKLEARN_MU]),
    "digits-1": Case("digits", 16, 1, [SKLEARN_MU]),
    "digits-2": Case("digits", 16, 2, [SKLEARN_CD, RCPPML]),
    "audio-1": Case("audio", 16, 1, [SKLEARN_MU]),
    "audio-2": Case("audio", 16, 2, [SKLEARN_CD, RCPPML]),
    "organic": Case("organic", 6, 2, [TENSORTOOLS]),
    "kinetic": Case("kinetic", 4, 2, [TENSORTOOLS]),
    "spikes": Case("spikes", 8, 2, [TENSORTOOLS, TENSORLY_HALS]),
    "flights": Case("flights", 8, 1, [PYTTB_MU.at_most(100), PYTTB_PDNR.at_most(30)]),
    "cells-1": Case("cells", 6, 1, [SKLEARN_MU.at_most(50)], starts=1),
    "cells-2": Case("cells", 6, 2, [SKLEARN_CD, RCPPML]),
    "pines-cp": Case("pines", 10, 2, [TENSORTOOLS, TENSORLY_HALS], starts=1),
    "pines-tucker": Case("pines", (10, 10, 10), 2, [TENSORLY_HALS.at_most(30), TENSORLY_MU], 1),
    "pixels-1": Case("pixels", 10, 1, [SKLEARN_MU], starts=1),
    "pixels-2": Case("pixels", 10, 2, [SKLEARN_CD, RCPPML], starts=1),
    "uber": Case("uber", 10, 1, [PYTTB_MU.at_most(5), PYTTB_PDNR.at_most(12)], starts=1),
}


class Heat(NamedTuple):
    """A peer and we, from one start."""

    iterations: int
    peer_seconds: float
    seconds_to_loss: float  # infinite if we never get there
    whole_seconds: float
    loss_ratio: float  # our whole fit's over the peer's


def seconds_to_loss(problem, settings, start, target, iterations):
    """With a low tolerance, since the peer's may be stricter than our default."""

    def is_done(iteration, loss, _):
        return loss <= target or iteration >= iterations

    seconds, fit = timed(problem.fit, init=start, tol=1e-12, callback=is_done, **settings)
    loss = problem.loss(fit.blocks, settings["beta"])
    return seconds if loss <= (1 + ROUNDING) * target else math.inf


def contest(problem, case, quick):
    """The seconds of this process's first fit, and each peer's heats."""
    settings = {"beta": case.beta} | ({"max_iter": 3} if quick else {})
    first, _ = timed(problem.fit, seed=0, **settings)
    heats = [[] for _ in case.peers]
    for seed in range(case.starts):
        start = problem.fit(seed=seed, beta=case.beta, max_iter=0).blocks
        whole, fit = timed(problem.fit, init=start, **settings)
        loss = problem.loss(fit.blocks, case.beta)
        for peer, own in zip(case.peers, heats, strict=True):
            run = peer.run(problem, case.beta, start, seed)
            target = problem.loss(run.blocks, case.beta)
            ours = seconds_to_loss(problem, settings, start, target, PATIENCE * fit.n_iter)
            own.append(Heat(run.iterations, run.seconds, ours, whole, loss / target))
    return first, heats


def row(case, peer, heats, first):
    iterations, theirs, ours, whole, ratio = map(median, zip(*heats, strict=True))
    missed = sum(math.isinf(heat.seconds_to_loss) for heat in heats)
    misses = f"never from {missed} of {len(heats)} starts" if len(heats) > 1 else "never"
    if math.isinf(ours):
        ours = f"**{misses}**"
    elif missed:
        ours = f"{ours:.3g} (**{misses}**)"
    gain = median_low(heat.peer_seconds / heat.seconds_to_loss for heat in heats)
    return {
        "Data": case.data,
        "Model": model_name(case.ranks),
        "β": case.beta,
        "Peer": peer.name,
        "Its iterations": f"{iterations} (cut)"
        if iterations >= (peer.limit or math.inf)
        else iterations,
        "Peer, s": theirs,
        "We to its loss, s": ours,
        "Speed-up": speed_up(gain) if gain else None,
        "Our whole fit, s": Marked(whole, lost=whole > theirs),
        "Our loss over its": percent(ratio - 1, lost=ratio > 1 + ROUNDING),
        "Our first fit, s": Marked(first, lost=first > theirs),
    }


def rows(names, options, skipped, releases):
    for name in names:
        case, peers = CASES[name], []
        try:
            problem = real_problem(case.data, case.ranks, options)
        except Unavailable as reason:
            skipped[name] = reason
            continue
        for peer in case.peers:
            try:
                releases.add(release(peer.package))
            except Unavailable as reason:
                skipped[peer.name] = reason
                continue
            if peer != RCPPML:  # its script does the same
                peer.at_most(1).run(problem, case.beta, problem.start(), 0)  # loads and compiles
            peers.append(peer.at_most(2) if options.quick else peer)
        if peers:
            case = case._replace(peers=peers, starts=1 if options.quick else case.starts)
            first, heats = isolated(contest, problem, case, options.quick)
            for peer, own in zip(peers, heats, strict=True):
                yield row(case, peer, own, first)


def summary(found):
    gains = [each["Speed-up"] for each in found if each["Speed-up"]]
    text = f"We reach the peer's loss from most starts in {len(gains)} of {len(found)} rows."
    if gains:
        text += f" There the speed-up is {min(gains):.2g}× to {max(gains):.3g}×"
        text += f", with a geometric mean of {geometric_mean(gains):.3g}×."
    return text


def main():
    options = arguments(__doc__, cases=[*CASES, "ensemble"])
    compile_anew(options)
    names = [name for name in options.cases if name in CASES]
    report, skipped, releases = Report("peers", options), {}, set()
    if names:
        caption = "Time to each peer's loss, and our whole default fit, as medians over the starts."
        if found := report.table(caption, rows(names, options, skipped, releases)):
            report.say(f"{summary(found)} Versions: {', '.join(sorted(releases, key=str.lower))}.")
    # Last, because it compiles kernels in this process, and later ones would inherit them.
    if "ensemble" in options.cases:
        try:
            report_ensemble(report, options)
        except Unavailable as reason:
            skipped["ensemble"] = reason
    for name, reason in skipped.items():
        report.say(f"Skipped {name}: {reason}.")


if __name__ == "__main__":
    main()
