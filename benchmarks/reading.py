"""Reading large text files, beside pandas.read_csv on the same file, in processor time."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

import betatensor as bt

from .harness import SPAWN, isolated, peak_megabytes, take_turns, whole_runs
from .problems import scattered_counts
from .report import Report, arguments


def processor_seconds(read):
    began = time.process_time()
    read()
    return time.process_time() - began


def peak_of(read):
    read()
    return peak_megabytes()


def peak_in_a_new_process(read):
    return isolated(peak_of, read, context=SPAWN)


def measure(frame, name, ours, theirs, peak):
    with tempfile.TemporaryDirectory() as folder:
        path, delimiter = Path(folder, name), theirs.get("sep", ",")
        with path.open("wb") as stream:  # pandas would take longer to write than all the rest
            if "header" not in theirs:
                stream.write(f"{','.join(frame.columns)}\n".encode())
            style = pa.csv.WriteOptions(
                include_header=False, delimiter=delimiter, quoting_style="none"
            )
            pa.csv.write_csv(pa.table(frame), stream, style)
        readers = {
            "pandas": partial(pd.read_csv, path, **theirs),
            "ours": partial(bt.read, path, **ours),
        }
        turns = take_turns(
            {k: whole_runs(processor_seconds, read) for k, read in readers.items()}, 3
        )
        peaks = {k: peak(read) for k, read in readers.items()}
    return {
        "pandas, s": turns.median("pandas"),
        "We, s": turns.median("ours"),
        "Ratio": turns.ratio("ours", "pandas"),
        "pandas, MB": round(peaks["pandas"]),
        "We, MB": round(peaks["ours"]),
    }


def files(options):
    """For each kind of file: its table, its name, our options and pandas'."""
    x, rng = scattered_counts(3_000_000, options), np.random.default_rng(0)
    modes = [f"m{mode}" for mode in range(x.ndim)]
    counts = pd.DataFrame(x.coords + 1, columns=modes).assign(value=x.values.astype(int))
    shuffled = counts.sample(frac=1, random_state=0).reset_index(drop=True)
    reals = rng.random(x.nnz)
    tns = "x.tns", {}, {"sep": " ", "header": None}
    yield "`.tns`, sorted counts", counts, *tns
    yield "`.tns`, shuffled counts", shuffled, *tns
    yield "`.tns`, shuffled reals", shuffled.assign(value=reals), *tns
    long = "x.csv", {"modes": modes, "value": "value", "absent": "zero", "aggregate": "sum"}, {}
    named = shuffled.assign(
        **{m: pd.Categorical(shuffled[m]).rename_categories("id{}".format) for m in modes}
    )
    yield "CSV, numbers and counts", shuffled, *long
    yield "CSV, names and counts", named, *long
    yield "CSV, names and reals", named.assign(value=reals), *long
    genes, cells = (50, 20) if options.quick else (5000, 2000)
    wide = pd.DataFrame(rng.poisson(0.0726, (genes, cells))).add_prefix("cell")
    wide.insert(0, "gene", [f"gene{number}" for number in range(genes)])
    yield f"Wide CSV, {genes:,}×{cells:,}, 93% zeros", wide, "x.csv", {}, {"index_col": 0}


def main():
    options = arguments(__doc__)
    peak = peak_of if options.quick else peak_in_a_new_process  # starting each takes seconds
    Report("reading", options).table(
        "Processor time and peak memory of reading, beside `pandas.read_csv`.",
        (
            {"File": kind, "Rows": len(case[0])} | measure(*case, peak)
            for kind, *case in files(options)
        ),
    )


if __name__ == "__main__":
    main()
