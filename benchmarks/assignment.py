"""`bt.assign` with COSMIC's signatures, on one thread: what it finds, its time and its memory.

The case `large`, of 10,000 samples, runs only when it is named.
"""

import numpy as np

import betatensor as bt

from .harness import SPAWN, isolated, peak_megabytes, timed
from .problems import Unavailable, outside
from .report import Report, arguments

FEWEST, MOST, LEAST_SHARE = 2, 6, 0.05  # of the signatures in a planted sample
MUTATIONS = (300, 3000)
SCORED_SAMPLES = 300
TIMED_SAMPLES = {"time": (40, 1000), "large": (10_000,)}


def catalogue_for(options):
    if options.quick:
        return np.random.default_rng(0).dirichlet(np.full(96, 0.2), 10).T
    return np.load(outside(options, "real/cosmic_3_4.npz"))["X"]


def planted_mixes(catalogue, samples, mutations):
    """Counts, as types by samples, and which signatures each sample holds."""
    rng = np.random.default_rng(0)
    shares = np.zeros((samples, catalogue.shape[1]))
    for row in shares:
        count = rng.integers(FEWEST, MOST + 1)
        spare = (1 - count * LEAST_SHARE) * rng.dirichlet(np.ones(count))
        row[rng.choice(len(row), count, replace=False)] = LEAST_SHARE + spare
    chances = shares @ (catalogue / catalogue.sum(axis=0)).T
    return rng.multinomial(mutations, chances).T.astype(float), shares > 0


def signatures_found(x, catalogue):
    return bt.assign(x, {0: catalogue}, beta=1, threads=1, progress=False).factors[1] > 0


def accuracy_row(catalogue, samples, mutations):
    x, planted = planted_mixes(catalogue, samples, mutations)
    found = signatures_found(x, catalogue)
    right = np.sum(found & planted)
    return {
        "Mutations": f"{mutations:,}",
        "Precision": right / found.sum(),
        "Recall": right / planted.sum(),
        "F1": 2 * right / (found.sum() + planted.sum()),
    }


def time_row(x, catalogue):
    signatures_found(x[:, :2], catalogue)  # whatever it loads on first use is not counted
    before = peak_megabytes()
    seconds, _ = timed(signatures_found, x, catalogue)
    return {
        "Samples": f"{x.shape[1]:,}",
        "Seconds": seconds,
        "Peak before, MB": round(before),
        "Peak, MB": round(peak_megabytes()),
    }


def report_accuracy(report, catalogue, options):
    samples = 4 if options.quick else SCORED_SAMPLES
    report.table(
        f"Signatures found in {samples} planted mixes of {FEWEST} to {MOST} out of "
        f"{catalogue.shape[1]}, each at least {LEAST_SHARE:.0%} of its sample.",
        (accuracy_row(catalogue, samples, mutations) for mutations in MUTATIONS),
    )


def report_time(report, catalogue, sizes):
    mixes = (planted_mixes(catalogue, samples, MUTATIONS[-1])[0] for samples in sizes)
    report.table(
        f"Time and memory for mixes of {MUTATIONS[-1]:,} mutations, each size in a new process.",
        (isolated(time_row, x, catalogue, context=SPAWN) for x in mixes),
    )


def report_genomes(report, catalogue, options):
    if options.quick:
        x, _ = planted_mixes(catalogue, 3, MUTATIONS[-1])
    else:
        x = np.load(outside(options, "real/breast21.npz"))["X"]
    counts = signatures_found(x, catalogue).sum(axis=1)
    report.say(
        f"The {len(counts)} breast genomes get a median of {np.median(counts):g} signatures, "
        f"from {counts.min()} to {counts.max()}."
    )


def main():
    options = arguments(__doc__, cases=["accuracy", "genomes", "time"], when_named=["large"])
    report = Report("assignment", options)
    sizes = [size for name in options.cases for size in TIMED_SAMPLES.get(name, ())]
    try:
        catalogue = catalogue_for(options)
        if "accuracy" in options.cases:
            report_accuracy(report, catalogue, options)
        if sizes:
            report_time(report, catalogue, [4] if options.quick else sizes)
        if "genomes" in options.cases:
            report_genomes(report, catalogue, options)
    except Unavailable as reason:
        report.say(f"Skipped: {reason}.")


if __name__ == "__main__":
    main()
