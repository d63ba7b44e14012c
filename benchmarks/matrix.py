"""Backends by precision, passes and threads, on the paper's synthetic problems.

Each setting is a process of its own, and all of them take turns. With --device cuda the same runs
on a GPU, where the clock is read only when no work is queued.
"""

import functools
import importlib
import itertools
import os
import sys
import threading
from typing import NamedTuple

from .harness import stepwise, take_turns
from .problems import TITLES, synthetic
from .report import Report, arguments


class Setting(NamedTuple):
    backend: str
    dtype: str
    fuse: bool


BACKENDS = {"numpy": "NumPy", "torch": "torch", "jax": "JAX"}


def settings_for(options):
    on_cpu = options.device == "cpu"
    dtypes = ["float32"] if options.quick else ["float32", "float64"]
    for backend, dtype in itertools.product(BACKENDS, dtypes):
        if on_cpu or backend != "numpy":
            yield Setting(backend, dtype, fuse=False)
        if on_cpu and backend != "jax":
            yield Setting(backend, dtype, fuse=True)


def threads_at_work(setting):
    if setting.backend == "torch" and not setting.fuse:
        return sys.modules["torch"].get_num_threads()
    if setting.backend == "jax":
        return len(os.sched_getaffinity(0))
    return 1 + sum(thread.name.startswith("betatensor") for thread in threading.enumerate())


def iterate(problem, beta, setting, threads, options, done):
    def checked(loss):
        if options.device != "cpu" and setting.backend == "torch":
            sys.modules["torch"].accelerator.synchronize()
        seen = threads_at_work(setting)
        # A tensor of one tile gives NumPy's pool nothing to share out.
        if seen > threads or (seen < threads and not options.quick):
            raise RuntimeError(f"asked {setting.backend} for {threads} threads, but saw {seen}")
        done(loss)

    placed = {"threads": threads, "device": options.device} | setting._asdict()
    problem.iterate(checked, seed=0, beta=beta, method="jcomm", extrapolate="none", **placed)


def compare(model, beta, settings, counts, options):
    problems = {dtype: synthetic(model, options, dtype=dtype) for dtype in ("float32", "float64")}
    contenders = {
        (setting, threads): stepwise(
            functools.partial(iterate, problems[setting.dtype], beta, setting, threads, options)
        )
        for setting, threads in itertools.product(settings, counts)
    }
    return take_turns(contenders, 2 if options.quick else 5)


def main():
    options = arguments(__doc__, device="cpu")
    report, settings = Report("matrix", options), list(settings_for(options))
    cores = len(os.sched_getaffinity(0)) if options.device == "cpu" else 1
    counts = [threads for threads in (1, 2, 4, 8) if threads <= cores]
    cases = [("cp", 1.5), ("tucker", 1.5)]  # `kernels` times the paper's other values of β
    if options.quick:
        counts, cases = counts[-1:], cases[:1]
    if options.device == "cpu":
        # Once for all the processes. Neither starts a thread until it is used.
        importlib.import_module("torch")
        importlib.import_module("jax")
    else:
        # Several processes share the GPU, and JAX would reserve most of it for the first.
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    found = {
        f"{TITLES[model]}, β = {beta:g}": compare(model, beta, settings, counts, options)
        for model, beta in cases
    }

    def row(setting):
        passes = "XLA" if setting.backend == "jax" else "Kernels" if setting.fuse else "Arrays"
        times = {
            case: [1e3 * turns.median((setting, threads)) for threads in counts]
            for case, turns in found.items()
        }
        named = {"Backend": BACKENDS[setting.backend], "Precision": setting.dtype, "Passes": passes}
        return named | times

    report.table(
        f"Milliseconds per iteration of plain J-CoMM on device {options.device}, with "
        f"{' / '.join(map(str, counts))} threads.",
        map(row, settings),
    )
    firsts = [
        turns.seconds((setting, threads))[0]
        for turns, setting, threads in itertools.product(found.values(), settings, counts)
        if setting.backend == "jax"
    ]
    report.say(
        f"JAX takes {min(firsts):.1f} to {max(firsts):.1f} seconds to its first iteration, "
        "compilation included, which these times leave out."
    )


if __name__ == "__main__":
    main()
