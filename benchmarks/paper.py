"""The paper's experiments: mean loss against iteration and time, on one thread in float32."""

import itertools

import numpy as np

from . import baselines
from .harness import arguments, panels, record, save
from .problems import PAPER_BETAS, paper_problem

BASELINES = {"unfolding MU": baselines.unfolding, "literal J-CoMM": baselines.whole_tensor}
OURS = {
    "B-CoMM": {"method": "bcomm", "extrapolate": "none"},
    "J-CoMM": {"method": "jcomm", "extrapolate": "none"},
    "B-CoMM, extrapolated": {"method": "bcomm"},
    "J-CoMM, extrapolated": {"method": "jcomm"},
}
SAME_ITERATES = {"unfolding MU": "B-CoMM", "literal J-CoMM": "J-CoMM"}


def curves(problem, start, beta, options):
    """For each method, the loss and the seconds after each iteration."""
    found = {}
    for name, settings in OURS.items():
        fit = problem.fit(init=start, beta=beta, tol=0, max_iter=options.iterations, **settings)
        found[name] = fit.history.loss[1:], fit.history.time[1:]
    for name, baseline in BASELINES.items():
        found[name] = baselines.run(baseline(problem, start, beta), options.baseline)[1:]
        count = min(options.iterations, options.baseline)
        ours, theirs = found[SAME_ITERATES[name]][0][:count], found[name][0][:count]
        np.testing.assert_allclose(ours, theirs, rtol=0.02, err_msg=f"we differ from {name}")
    return found


def draw(rows):
    cases = list(dict.fromkeys((row["problem"], row["beta"]) for row in rows))
    figure, grid = panels(len(cases) // 3, 6, (2.9, 2.7))
    for row in rows:
        case = cases.index((row["problem"], row["beta"]))
        mean, spread = np.mean(row["mean_losses"], 0), np.std(row["mean_losses"], 0)
        steps = {"iteration": np.arange(len(mean)) + 1, "seconds": np.mean(row["seconds"], 0)}
        for column, (label, along) in enumerate(steps.items()):
            axes = grid[case // 3, 3 * column + case % 3]
            style = ".--" if row["method"] in BASELINES else "-"
            axes.plot(along, mean, style, label=row["method"])
            axes.fill_between(along, mean - spread, mean + spread, alpha=0.15)
            axes.set(title=f"{row['problem']}, β = {row['beta']:g}", xlabel=label, yscale="log")
            axes.set_xscale("log" if column else "linear")
    for axes in grid[:, 0]:
        axes.set_ylabel("mean loss")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    return figure


def main():
    options = arguments(__doc__, seeds=5, iterations=15, baseline=3)
    rows, seeds = [], 2 if options.quick else options.seeds
    for name, beta in itertools.product(["cp", "tucker", "uber"], PAPER_BETAS):
        runs = []
        for seed in range(1 if name == "uber" else seeds):
            if problem := paper_problem(name, options, seed):
                runs.append(curves(problem, problem.start(seed), beta, options))
        for method in runs[0] if runs else ():
            losses, seconds = (np.array([run[method][i] for run in runs]) for i in (0, 1))
            record(
                rows,
                problem=name,
                beta=beta,
                method=method,
                ms_per_iteration=1e3 * float(np.median(np.diff(seconds))),
                last_mean_loss=float(losses[:, -1].mean() / problem.x.size),
                mean_losses=losses / problem.x.size,
                seconds=seconds,
            )
    save("paper", options, rows, draw(rows))


if __name__ == "__main__":
    main()
