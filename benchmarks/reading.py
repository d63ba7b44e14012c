"""Reading 3 million lines of .tns, beside pandas.read_csv on the same file."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import betatensor as bt

from .growth import SPARSE_SHAPE
from .harness import arguments, bars, record, save, timed
from .problems import scattered_counts


def main():
    options, rows, rng = arguments(__doc__), [], np.random.default_rng(0)
    x = scattered_counts(SPARSE_SHAPE, 3000 if options.quick else 3_000_000)
    counts = pd.DataFrame(x.coords + 1).assign(value=x.values.astype(int))
    shuffled = counts.sample(frac=1, random_state=0)
    files = {
        "sorted": counts,
        "shuffled": shuffled,
        "shuffled reals": shuffled.assign(value=rng.random(x.nnz)),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.tns")
        for name, frame in files.items():
            frame.to_csv(path, sep=" ", header=False, index=False)
            runs = [
                (timed(bt.read, path)[0], timed(pd.read_csv, path, sep=" ", header=None)[0])
                for _ in range(3)
            ]
            ours, theirs = np.min(runs, axis=0)
            record(rows, file=name, seconds=ours, pandas_seconds=theirs, ratio=ours / theirs)
    save(
        "reading",
        options,
        rows,
        bars({r["file"]: r["ratio"] for r in rows}, "time over pandas'", 2),
    )


if __name__ == "__main__":
    main()
