"""Dask on two single-threaded workers: data beyond their memory; speed and traffic within it."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import psutil

import betatensor as bt

from .harness import arguments, bars, peak_megabytes, per_iteration, record, save, timed
from .problems import PLAIN, Problem


@contextmanager
def two_workers(memory):
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def random_tensor(length, quick):
    """`length` megacells of float32, in chunks of 100 MB."""
    shape, rows = ((length // 25, 20, 20), 10) if quick else ((length, 1000, 1000), 25)
    return da.random.default_rng(0).random(shape, np.float32, chunks=(rows, -1, -1))


def loopback_bytes():
    """All traffic between the client, the scheduler and the workers passes here."""
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def beyond_memory(quick):
    with tempfile.TemporaryDirectory() as folder:
        random_tensor(1000, quick).to_zarr(Path(folder, "x.zarr"))
        with two_workers("1GB") as client:
            x, before = bt.read(Path(folder, "x.zarr")), client.run(lambda: psutil.Process().pid)
            seconds, fit = timed(Problem(x, 10).fit, seed=0, max_iter=3)
            survived = before == client.run(lambda: psutil.Process().pid)
            peak = max(client.run(peak_megabytes).values())
    assert survived, "a worker ran out of memory"
    assert fit.loss < fit.history.loss[0]
    return {
        "gigabytes": x.nbytes / 1e9,
        "seconds": seconds,
        "ms": 1e3 * per_iteration(fit),
        "worker_peak_megabytes": peak,
    }


def within_memory(x, local, beta):
    settings, sent = {"seed": 0, "beta": beta, "max_iter": 8} | PLAIN, []
    remote = Problem(x, 10).fit(callback=lambda *_: sent.append(loopback_bytes()), **settings)
    here = Problem(local, 10).fit(**settings)
    np.testing.assert_allclose(remote.history.loss, here.history.loss, rtol=1e-4)
    moved = (sent[-2] - sent[0]) / (len(sent) - 2)
    return {
        "gigabytes": x.nbytes / 1e9,
        "ms": 1e3 * per_iteration(remote),
        "in_process_ms": 1e3 * per_iteration(here),
        "speed_up": per_iteration(here) / per_iteration(remote),
        "megabytes_moved": moved / 1e6,
        "percent_moved": 100 * moved / x.nbytes,
    }


def main():
    options, rows = arguments(__doc__), []
    record(rows, case="beyond memory", **beyond_memory(options.quick))
    x = random_tensor(500, options.quick)
    local = x.compute(scheduler="synchronous")
    with two_workers("4GB"):
        x = x.persist()
        for beta in (1.0, 0.5):
            record(rows, case="within memory", beta=beta, **within_memory(x, local, beta))
    values = {f"β = {row['beta']:g}": row["speed_up"] for row in rows[1:]}
    save("sharded", options, rows, bars(values, "two workers' speed over one thread's", line=1))


if __name__ == "__main__":
    main()
