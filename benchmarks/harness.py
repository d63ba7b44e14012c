"""What every benchmark needs: its flags, clocks, a process of its own, and its two files."""

import argparse
import json
import multiprocessing
import os
import platform
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np

NO_FUSE = "BETATENSOR_BENCHMARK_NO_FUSE"


def arguments(description, **extra):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="tiny problems, to check that it runs")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out"))
    parser.add_argument("--uber", type=Path, help="Y.npz from github.com/jhood3/einfact")
    parser.add_argument("--no-fuse", action="store_true", help="array operations, no kernels")
    for name, default in extra.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parsed = parser.parse_args()
    os.environ[NO_FUSE] = "1" if parsed.no_fuse else ""  # new processes inherit it
    if parsed.uber is None and not parsed.quick:
        print("Without --uber, any case on the Uber tensor is left out.")
    return parsed


def timed(function, *args, **options):
    began = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - began, result


def per_iteration(fit):
    """The median seconds of an iteration. The first may include compiling, and is left out."""
    return float(np.median(np.diff(fit.history.time)[1:]))


def isolated(function, *args):
    """Call `function` in a new process, which has its own settings and its own peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def peak_megabytes():
    """This process's peak resident memory. getrusage would include the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def record(rows, **row):
    """Keep a result, and print its scalars."""
    rows.append(row)
    scalars = {k: v for k, v in row.items() if not isinstance(v, list | dict | np.ndarray)}
    print(*(f"{k}={v:.4g}" if isinstance(v, float) else f"{k}={v}" for k, v in scalars.items()))


def panels(rows, columns, size=(4.2, 2.8)):
    import matplotlib.figure

    figure = matplotlib.figure.Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def bars(values, title, line=None):
    """A figure of named values on a logarithmic axis."""
    figure, [[axes]] = panels(1, 1, (8, 1.2 + 0.24 * len(values)))
    axes.bar_label(axes.barh(list(values), list(values.values()), log=True), fmt="%.3g", padding=2)
    axes.invert_yaxis()
    axes.set_xlabel(title)
    if line is not None:
        axes.axvline(line, color="k", linestyle=":")
    return figure


def save(name, options, rows, figure, **summary):
    machine = {"system": platform.platform(), "cores": os.cpu_count()}
    machine |= {package: version(package) for package in ("betatensor", "numpy", "scipy")}
    options.out.mkdir(parents=True, exist_ok=True)
    content = {"machine": machine, "quick": options.quick, **summary, "rows": rows}
    (options.out / f"{name}.json").write_text(json.dumps(content, default=lambda a: a.tolist()))
    figure.savefig(options.out / f"{name}.png", dpi=100)
    print(name, summary or "", "written to", options.out)
