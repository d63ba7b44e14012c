"""One run on real data by each method: one thread, float64, the same starts, default stops."""

from statistics import median

from .harness import timed
from .problems import Unavailable
from .real import model_name, real_problem
from .report import Marked, Report, arguments, percent

METHODS = ("jcomm", "newton", "auto")
CASES = {
    "genomes-21": ("genomes-21", 5, 1),
    "genomes-192": ("genomes-192", 10, 1),
    "digits": ("digits", 16, 1),
    "audio": ("audio", 16, 1),
    "organic": ("organic", 6, 2),
    "kinetic": ("kinetic", 4, 2),
    "flights-cp": ("flights", 8, 1),
    "flights-tucker": ("flights", (3, 4, 5, 5), 1),
    "spikes": ("spikes", 8, 1),
}
NOTICEABLE = 1.5  # "auto" is in bold if it takes this many times as long as the faster method


def measure(problem, beta, options):
    seeds = range(1 if options.quick else options.seeds)
    settings = {"beta": beta, "n_starts": 1} | ({"max_iter": 3} if options.quick else {})
    for method in METHODS:  # compiles
        problem.fit(seed=0, method=method, callback=lambda done, *_: done >= 20, **settings)
    runs = {method: [] for method in METHODS}
    for seed in seeds:
        for method in METHODS:
            runs[method].append(timed(problem.fit, seed=seed, method=method, **settings))
    *named, auto = (median(seconds for seconds, _ in each) for each in runs.values())
    fits = [[fit for _, fit in each] for each in runs.values()]
    best = min(fit.loss for each in fits for fit in each)
    return {
        "Seconds": [*named, Marked(auto, lost=auto > NOTICEABLE * min(named))],
        "Iterations": [round(median(fit.n_iter for fit in each)) for each in fits],
        "Loss over the best": [percent(median(f.loss for f in each) / best - 1) for each in fits],
        "Not converged": [sum(not fit.converged for fit in each) for each in fits],
    }


def main():
    options = arguments(__doc__, cases=list(CASES), seeds=3)
    report, skipped = Report("methods", options), {}

    def rows():
        for name in options.cases:
            data, ranks, beta = CASES[name]
            try:
                problem = real_problem(data, ranks, options)
            except Unavailable as reason:
                skipped[name] = reason
                continue
            case = {"Data": data, "Model": model_name(ranks), "β": beta}
            yield case | measure(problem, beta, options)

    report.table(f"One whole run by {' / '.join(METHODS)}, as medians over the starts.", rows())
    for name, reason in skipped.items():
        report.say(f"Skipped {name}: {reason}.")


if __name__ == "__main__":
    main()
