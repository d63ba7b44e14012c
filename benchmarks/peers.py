"""Other libraries on real data: how often a default fit ends at the best known loss, and how soon.

Everything has one thread and float64, has loaded and compiled, and is judged by one loss function.
Each library restarts for --seconds a case. A peer runs to its default stop, unless that would take
minutes. Since such a stop may be early, it then gets that time again with a stricter one.
"""

import math
from statistics import geometric_mean, median, median_low
from typing import NamedTuple

from .peer_calls import (
    PYTTB_MU,
    PYTTB_PDNR,
    RCPPML,
    SKLEARN_CD,
    SKLEARN_MU,
    TENSORLY_HALS,
    TENSORTOOLS,
    installed,
)
from .peer_contest import STRICT_TOLERANCE, contest
from .peer_ensembles import report_ensemble
from .peer_shapes import SHAPED_CASES, report_shapes
from .problems import Unavailable
from .real import model_name, real_problem
from .report import Marked, Report, arguments, percent, speed_up

NEAR = 1e-3  # of the best loss


class Case(NamedTuple):
    data: str
    ranks: int | tuple
    beta: float
    peers: list
    recorded: float = math.inf  # the lowest loss of 30 or more whole fits

    @property
    def title(self):
        return f"{self.data}, {model_name(self.ranks)}, β = {self.beta:g}"


CASES = {
    "genomes-21-1": Case("genomes-21", 5, 1, [SKLEARN_MU], 1298.865),
    "genomes-21-2": Case("genomes-21", 5, 2, [SKLEARN_CD, RCPPML]),
    "genomes-192": Case("genomes-192", 10, 1, [SKLEARN_MU], 11906.51),
    "digits": Case("digits", 16, 1, [SKLEARN_MU], 51957.11),
    "audio": Case("audio", 16, 1, [SKLEARN_MU], 21338.82),
    "organic": Case("organic", 6, 2, [TENSORTOOLS], 9.409601),
    "kinetic": Case("kinetic", 4, 2, [TENSORTOOLS], 1.262716e8),
    "spikes": Case("spikes", 8, 1, [PYTTB_PDNR.at_most(10)], 173301.4),
    "flights-cp": Case("flights", 8, 1, [PYTTB_MU.at_most(100), PYTTB_PDNR.at_most(60)], 339223.4),
    "flights-tucker": Case("flights", (3, 4, 5, 5), 1, [], 409719.6),
    "pines-0.5": Case("small pines", 10, 0.5, [], 77557.85),
    "pines-2": Case("small pines", 10, 2, [TENSORTOOLS, TENSORLY_HALS], 1.74591e10),
    "pixels": Case("pixels", 10, 2, [SKLEARN_CD, RCPPML]),
    "cells-1": Case("cells", 6, 1, [SKLEARN_MU.at_most(20)], 5418084),
    "cells-2": Case("cells", 6, 2, [SKLEARN_CD, RCPPML]),
}


def hits(attempts, best):
    return sum(attempt.loss <= (1 + NEAR) * best for attempt in attempts)


def seconds_to_best(attempts, best):
    """The time spent over the hits. A fixed start that hits would hit each time."""
    if attempts[:1] and attempts[0].is_fixed_start and hits(attempts[:1], best):
        return attempts[0].seconds
    count = hits(attempts, best)
    return sum(attempt.seconds for attempt in attempts) / count if count else math.inf


def shown_seconds(attempts, best, rival=math.inf):
    """In bold if a rival is sooner."""
    if not attempts:
        return None
    if math.isfinite(seconds := seconds_to_best(attempts, best)):
        return Marked(seconds, lost=rival < seconds)
    text = f"none in {len(attempts)} ({sum(attempt.seconds for attempt in attempts):.3g} s)"
    return f"**{text}**" if math.isfinite(rival) else text


def peer_name(entry):
    return f"{entry.peer.name}, cut at {entry.peer.limit}" if entry.is_cut else entry.peer.name


def rows_to_best(case, ours, entries, recorded):
    theirs = [attempts for entry in entries for attempts in (entry.default, entry.strict)]
    best = min(recorded, *(attempt.loss for attempts in [ours, *theirs] for attempt in attempts))

    def row(title, library, default, strict=(), rival=math.inf):
        return {
            "Case": title,
            "Library": library,
            "Fits at the best": f"{hits(default, best)} of {len(default)}",
            "Median above it": percent(round(median(a.loss for a in default) / best - 1, 5)),
            "A fit, s": median(attempt.seconds for attempt in default),
            "To the best, s": shown_seconds(default, best, rival),
            "With a stricter stop, s": shown_seconds(strict, best),
        }

    soonest = min((seconds_to_best(attempts, best) for attempts in theirs), default=math.inf)
    yield row(case.title, "betatensor", ours, rival=soonest)
    for entry in entries:
        yield row("", peer_name(entry), entry.default, entry.strict)


def row_from_one_start(case, entry):
    theirs, ours = map(median, zip(*entry.heats, strict=True))
    if missed := sum(math.isinf(heat.our_seconds) for heat in entry.heats):
        misses = f"**never from {missed} of {len(entry.heats)} starts**"
        ours = misses if math.isinf(ours) else f"{ours:.3g} ({misses})"
    gain = median_low(heat.peer_seconds / heat.our_seconds for heat in entry.heats)
    return {
        "Case": case.title,
        "Peer": peer_name(entry),
        "Peer, s": theirs,
        "We to its loss, s": ours,
        "Speed-up": speed_up(gain) if gain else None,
    }


def report_one_start(report, raced):
    rows = report.table(
        "One run of ours, from the peer's random start to the loss at which the peer stops.",
        (row_from_one_start(case, entry) for case, entry in raced),
    )
    whole = [row for row, (_, entry) in zip(rows, raced, strict=True) if not entry.is_cut]
    if gains := [row["Speed-up"] for row in whole if row["Speed-up"]]:
        report.say(
            f"We reach the peer's loss from most starts in {len(gains)} of the {len(whole)} rows "
            f"that are not cut. There the speed-up is {min(gains):.2g}× to {max(gains):.3g}×, with "
            f"a geometric mean of {geometric_mean(gains):.3g}×."
        )


def report_restarts(report, names, options, skipped, releases):
    raced, attempts = [], {}

    def rows():
        for name in names:
            case = CASES[name]
            try:
                problem = real_problem(case.data, case.ranks, options)
            except Unavailable as reason:
                skipped[name] = reason
                continue
            peers = installed(case.peers, skipped, releases)
            ours, entries = contest(problem, case.beta, peers, options)
            raced.extend((case, entry) for entry in entries)
            attempts[name] = {"betatensor": ours} | {
                entry.peer.name: {"default": entry.default, "strict": entry.strict}
                for entry in entries
            }
            yield from rows_to_best(
                case, ours, entries, math.inf if options.quick else case.recorded
            )

    report.table(
        f"Default fits that end within {NEAR:.1%} of the best known loss. The time to it is the "
        "time spent over the hits. A peer with a fixed start tries it first, and then random ones. "
        f"Its stricter stop is a tolerance of {STRICT_TOLERANCE:g} with more iterations, and is "
        "left out where the time allowed buys few more. A peer that is cut at a number of "
        "iterations is unfinished. Where we stand alone, no peer here fits that model.",
        rows(),
    )
    report.keep(attempts=attempts)
    if raced:
        report_one_start(report, raced)


def main():
    options = arguments(__doc__, cases=[*CASES, *SHAPED_CASES, "ensemble"], seconds=3.0)
    report, skipped, releases = Report("peers", options), {}, set()
    if names := [name for name in options.cases if name in CASES]:
        report_restarts(report, names, options, skipped, releases)
    if names := [name for name in options.cases if name in SHAPED_CASES]:
        report_shapes(report, names, options, skipped, releases)
    if "ensemble" in options.cases:
        try:
            report_ensemble(report, options)
        except Unavailable as reason:
            skipped["ensemble"] = reason
    if releases:
        report.say(f"Versions: {', '.join(sorted(releases, key=str.lower))}.")
    for name, reason in skipped.items():
        report.say(f"Skipped {name}: {reason}.")


if __name__ == "__main__":
    main()
