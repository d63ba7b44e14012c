"""Backends by threads by precision, each in its own process, on the paper's synthetic problems.

With --device cuda the same runs on a GPU. The loop reads each loss from the device before it
reads its clock, and a compiled step ends as a whole, so no queued work escapes the timing.
"""

import itertools
import os
import sys
import threading
import time

import numpy as np
from threadpoolctl import threadpool_info

from .harness import arguments, bars, isolated, record, save
from .problems import PLAIN, synthetic


def threads_at_work(backend):
    if backend == "torch":
        return sys.modules["torch"].get_num_threads()
    if backend == "jax":
        return len(os.sched_getaffinity(0))
    assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} == {1}
    return 1 + sum(thread.name.startswith("betatensor") for thread in threading.enumerate())


def measure(options, backend, threads, dtype, fuse):
    found = []
    for model, beta in [("cp", 0.5), ("cp", 1.0), ("tucker", 0.5), ("tucker", 1.0)][
        : 1 if options.quick else 4
    ]:
        problem, marks = synthetic(model, options, dtype=dtype), []

        def mark(*_, marks=marks):
            if options.device != "cpu" and backend == "torch":
                sys.modules["torch"].accelerator.synchronize()
            marks.append((time.perf_counter(), time.process_time(), threads_at_work(backend)))

        settings = {"backend": backend, "threads": threads, "device": options.device} | PLAIN
        fit = problem.fit(seed=0, beta=beta, max_iter=10, callback=mark, fuse=fuse, **settings)
        wall, cpu, seen = np.array(marks[:-1]).T  # the last iteration computes only a loss
        # A tensor of one tile gives NumPy's pool nothing to share out.
        if seen.max() > threads or (seen.max() < threads and not options.quick):
            raise RuntimeError(f"asked {backend} for {threads} threads, but saw {seen.max():g}")
        seconds = float(np.median(np.diff(wall)))
        compiling = fit.history.time[1] - seconds if backend == "jax" else 0.0
        busy = (cpu[-1] - cpu[0]) / (wall[-1] - wall[0])
        found.append(
            {
                "model": model,
                "beta": beta,
                "ms": 1e3 * seconds,
                "compile_s": compiling,
                "busy_cores": busy,
            }
        )
    return found


def main():
    options, rows = arguments(__doc__, device="cpu"), []
    on_cpu = options.device == "cpu"
    counts = [n for n in (1, 2, 4, 8) if n <= (len(os.sched_getaffinity(0)) if on_cpu else 1)]
    backends = ["numpy"] * on_cpu + ["torch", "jax"]
    for backend, dtype, threads in itertools.product(backends, ["float32", "float64"], counts):
        has_kernels = on_cpu and backend != "jax" and not options.no_fuse
        for fuse in [False, True] if has_kernels else [False]:
            for row in isolated(measure, options, backend, threads, dtype, fuse):
                record(rows, backend=backend, dtype=dtype, threads=threads, fuse=fuse, **row)
    label = "{model}, β = {beta:g}, {backend}, {dtype}, threads = {threads}, fuse = {fuse}"
    values = dict(sorted((label.format(**row), row["ms"]) for row in rows))
    save("matrix", options, rows, bars(values, "ms per iteration"), device=options.device)


if __name__ == "__main__":
    main()
