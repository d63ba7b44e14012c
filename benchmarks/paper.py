"""The paper's experiments on one thread in float32: curves, iteration times, and time to a loss.

The two baselines would take hours. They have the iterates of our plain methods, which is checked
on the few that they run, so their curves are our losses at their measured time per iteration.
All methods make one run from the same start, so our defaults do not search here.
"""

import functools
import itertools
import statistics

import numpy as np

from . import baselines
from .harness import compile_anew, import_seconds, stepwise, take_turns
from .paper_figure import Curve, draw
from .problems import PAPER_BETAS, TITLES, paper_problem
from .report import Report, arguments, speed_up

UNFOLDING, LITERAL = "Unfolding MU", "Literal J-CoMM"
BLOCK, JOINT, DEFAULTS = "Our B-CoMM", "Our J-CoMM", "Our defaults"
OURS = {
    BLOCK: {"method": "bcomm", "extrapolate": "none"},
    JOINT: {"method": "jcomm", "extrapolate": "none"},
    DEFAULTS: {},
}
BASELINES = {UNFOLDING: baselines.unfolding, LITERAL: baselines.whole_tensor}
SAME_ITERATES = {UNFOLDING: BLOCK, LITERAL: JOINT}
BASELINE_ITERATIONS = 3
BLOCK_SHARE = 0.4  # B-CoMM's iterations are dearer, and this many last about as long


def run(problem, beta, seed, iterations):
    """The methods take turns by the iteration. The first seed has the baselines and the target."""
    start = problem.start(seed)
    work = {
        name: functools.partial(problem.iterate, init=start, beta=beta, **settings)
        for name, settings in OURS.items()
    }
    counts = {BLOCK: round(BLOCK_SHARE * iterations), JOINT: iterations, DEFAULTS: iterations}
    if seed == 0:
        counts[JOINT] = 2 * iterations
        for name, baseline in BASELINES.items():
            work[name] = functools.partial(baselines.iterate, baseline, problem, start, beta)
            counts[name] = BASELINE_ITERATIONS
    turns = take_turns({name: stepwise(each, 0) for name, each in work.items()}, counts)
    for name in BASELINES.keys() & work.keys():
        theirs, ours = turns.losses(name), turns.losses(SAME_ITERATES[name])
        np.testing.assert_allclose(ours[: len(theirs)], theirs, rtol=0.02, err_msg=name)
    return turns


def curves(runs, cells):
    found = {}
    for name in OURS:
        length = min(len(turns.losses(name)) for turns in runs)
        losses = np.array([turns.losses(name)[:length] for turns in runs])
        seconds = np.mean([np.cumsum(turns.seconds(name))[:length] for turns in runs], axis=0)
        found[name] = Curve(losses / cells, seconds)
    for name, twin in SAME_ITERATES.items():
        losses = found[twin].losses
        seconds = runs[0].median(name) * np.arange(1, losses.shape[1] + 1)
        found[name] = Curve(losses, seconds, same_as=twin)
    return found


def iteration_times(turns):
    row = {name: 1e3 * turns.median(name) for name in [*BASELINES, *OURS]}
    return row | {
        "Literal over ours": speed_up(turns.ratio(LITERAL, JOINT)),
        "Unfolding over B-CoMM": speed_up(turns.ratio(UNFOLDING, BLOCK)),
    }


def time_to_loss(turns, importing):
    plain = turns.losses(JOINT)
    literal = len(plain) * turns.median(LITERAL)
    reached = np.flatnonzero(turns.losses(DEFAULTS) <= plain[-1])
    if not len(reached):
        return {
            "Literal, s (scaled up)": literal,
            "Iterations": "**not reached**",
            "We, s": None,
            "Sooner (scaled up)": None,
        }
    iterations = int(reached[0]) + 1
    ours = importing + turns.seconds(DEFAULTS)[:iterations].sum()
    return {
        "Literal, s (scaled up)": literal,
        "Iterations": iterations,
        "We, s": ours,
        "Sooner (scaled up)": speed_up(literal / ours),
    }


def main():
    options = arguments(__doc__, seeds=1, iterations=100)
    compile_anew(options)
    report, betas = Report("paper", options), PAPER_BETAS
    if options.quick:
        options.seeds, options.iterations, betas = 1, 10, [0.5]
    importing = import_seconds(["betatensor"], 1 if options.quick else 5)["betatensor"]
    panels, first_runs = {}, {}

    def rows():
        for (name, title), beta in itertools.product(TITLES.items(), betas):
            runs = []
            for seed in range(options.seeds):
                if (problem := paper_problem(name, options, seed)) is None:
                    return
                runs.append(run(problem, beta, seed, options.iterations))
            panels[title, beta], first_runs[title, beta] = curves(runs, problem.x.size), runs[0]
            yield {"Problem": title, "β": beta} | iteration_times(runs[0])

    report.table("Milliseconds per iteration, the loss included. We take Uber as sparse.", rows())
    timings = report.table(
        f"Time to the loss of {2 * options.iterations} literal J-CoMM iterations, in one run with "
        f"our defaults. Our set-up, compilation and import ({importing:.2f} s) are included.",
        (
            {"Problem": title, "β": beta} | time_to_loss(turns, importing)
            for (title, beta), turns in first_runs.items()
        ),
    )
    if gains := [row["Sooner (scaled up)"] for row in timings if row["Sooner (scaled up)"]]:
        mean = statistics.geometric_mean(gains)
        report.say(f"The geometric mean is {mean:.3g}×, over {len(gains)} of {len(timings)} cases.")
    report.say(
        f"The baselines ran {BASELINE_ITERATIONS} iterations, whose losses agree with ours within "
        "2%. Beyond those, their losses are ours, at their measured time per iteration."
    )
    report.keep(curves={f"{title}, β = {beta:g}": each for (title, beta), each in panels.items()})
    draw(panels, by_time=True).savefig(options.out / "paper.png")
    draw(panels, by_time=False).savefig(options.out / "paper_iterations.png")


if __name__ == "__main__":
    main()
