"""An iteration on a GPU in float32, by each way of running, beside the limit that memory sets.

It makes its own data, and ends within eight minutes. Each way has a process of its own, and another
after a failure. `--ways` names some of them, with commas.
"""

import importlib.util
import itertools
import math
import os
import sys
import time
from typing import NamedTuple

import numpy as np

import betatensor as bt
from betatensor.layouts import engines

from .baselines import whole_tensor
from .harness import SPAWN, isolated, per_iteration, timed
from .problems import (
    PAPER_BETAS,
    PAPER_RANKS,
    PAPER_SHAPE,
    UBER_RANKS,
    Problem,
    planted,
    random_blocks,
    shrunk,
)
from .report import Marked, Report, arguments, speed_up

WAYS = {
    "kernels": "Kernels",
    "graph": "Graph",
    "eager": "Eager",
    "plain": "Plain torch",
    "cpu": "One CPU core",
    "jax": "JAX",
}
SECONDS_IN_ALL, SECONDS_FOR_A_CASE = 460, 60
MOST_CELLS_ON_A_CPU = 10**8


class Case(NamedTuple):
    shape: tuple
    ranks: int | tuple
    beta: float
    method: str = "jcomm"
    density: float | None = None  # of counts; None is an exact model, as in the paper
    is_sparse: bool = False

    @property
    def cells(self):
        return math.prod(self.shape)

    @property
    def bytes_read(self):
        """At least. At β = 1, one pass serves all of J-CoMM's updates; otherwise it takes two."""
        passes = 1 if (self.beta, self.method) == (1, "jcomm") else 2
        return passes * (8 * self.density if self.is_sparse else 4) * self.cells


UBER_SHAPE, UBER_DENSITY = (27, 24, 7, 100, 100), 0.0063
CASES = {
    **{f"cp-{beta:g}": Case(PAPER_SHAPE, PAPER_RANKS["cp"], beta) for beta in PAPER_BETAS},
    **{f"tucker-{beta:g}": Case(PAPER_SHAPE, PAPER_RANKS["tucker"], beta) for beta in PAPER_BETAS},
    **{f"uber-{b:g}": Case(UBER_SHAPE, UBER_RANKS, b, density=UBER_DENSITY) for b in PAPER_BETAS},
    "cp-newton": Case(PAPER_SHAPE, PAPER_RANKS["cp"], 0.5, "newton"),
    "cp-hals": Case(PAPER_SHAPE, PAPER_RANKS["cp"], 2, "hals"),
    "billion-0.5": Case((1000,) * 3, 10, 0.5),
    "billion-1": Case((1000,) * 3, 10, 1),
    "sparse": Case((200_000, 20_000), 10, 1, density=0.005, is_sparse=True),
    "small": Case((60,) * 3, 10, 0.5),
}


def data_for(case, device):
    """The same numbers in each process. Large data is made where it is fitted."""
    import torch

    rng = np.random.default_rng(0)
    if case.density is not None:
        places = np.cumsum(rng.geometric(case.density, int(case.cells * case.density) + 1)) - 1
        coords = np.column_stack(np.unravel_index(places[places < case.cells], case.shape))
        x = bt.SparseTensor(coords, 1 + rng.poisson(1, len(coords)).astype("f4"), case.shape)
        return x if case.is_sparse else torch.from_numpy(x.to_dense()).to(device)
    if case.cells <= MOST_CELLS_ON_A_CPU:
        return torch.from_numpy(planted(case.shape, case.ranks).x).to(device)
    factors = [torch.from_numpy(rng.random((n, case.ranks), "f4")).to(device) for n in case.shape]
    return torch.einsum("ir,jr,kr->ijk", *factors).contiguous()


def measured(way, case, options):
    """Seconds for an iteration and for all else, and the last loss; None if the way cannot run."""
    import torch

    if (way == "plain" and (case.is_sparse or case.method != "jcomm")) or (
        way == "cpu" and not case.is_sparse and case.cells > MOST_CELLS_ON_A_CPU
    ):
        return None
    x = data_for(case, "cpu" if way == "cpu" else options.device)
    start = random_blocks(case.shape, case.ranks, [0, 1], "float32")
    if way == "plain":
        start = [torch.from_numpy(block).to(options.device) for block in start]
        losses = whole_tensor(Problem(x, case.ranks), start, case.beta)
        return {"seconds": float(np.median([timed(next, losses)[0] for _ in range(6)][1:]))}
    settings = {
        "kernels": {"backend": "torch", "device": options.device, "fuse": True},
        "graph": {"backend": "torch", "device": options.device},
        "eager": {"backend": "torch", "device": options.device, "fuse": False},
        "cpu": {"backend": "numpy", "layout": "auto" if case.is_sparse else "dense"},
        "jax": {"backend": "jax", "device": options.device},
    }[way]
    if way == "jax" and not case.is_sparse:
        x = importlib.import_module("jax.dlpack").from_dlpack(x)
    count = 4 if options.quick else 8 if way == "cpu" else 30
    settings |= {"beta": case.beta, "method": case.method, "init": start, "max_iter": count}
    seconds, fit = timed(Problem(x, case.ranks).fit, tol=0, **settings)
    each = per_iteration(fit)
    return {"seconds": each, "set_up": seconds - count * each, "loss": fit.history.loss[4]}


def serve(way, cases, options, connection):
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # torch makes the data beside it
    if way == "graph":
        sys.modules["triton"], engines.FUSES_ON_CUDA_BY_DEFAULT = None, True
    for case in cases:
        connection.send(measured(way, case, options))


def results_of(way, cases, options, deadline):
    """For each case its figures, or else why there are none."""
    waiting = list(cases)
    while waiting and time.monotonic() < deadline:
        here, there = SPAWN.Pipe()
        rest = [cases[name] for name in waiting]
        process = SPAWN.Process(target=serve, args=(way, rest, options, there))
        process.start()
        there.close()
        try:
            while waiting and here.poll(min(SECONDS_FOR_A_CASE, deadline - time.monotonic())):
                result = here.recv()
                yield waiting.pop(0), result
            failure = "out of time"
        except EOFError:
            failure = "failed"
        finally:
            process.kill()
            process.join()
        if waiting:
            yield waiting.pop(0), failure
    yield from zip(waiting, itertools.repeat("out of time"))


def device_facts(options):
    """Its bandwidth counts the bytes that a large copy reads and writes."""
    import torch

    x = torch.rand(2**20 if options.quick else 2**28, device=options.device)
    copy, name = torch.empty_like(x), options.device

    def copy_often():
        for _ in range(10):
            copy.copy_(x)
        return float(copy[0])

    seconds = min(timed(copy_often)[0] for _ in range(5)) / 10
    if x.is_cuda:
        name = torch.cuda.get_device_name(x.device)
    return {"name": name, "bandwidth": 2 * x.nbytes / seconds, "torch": str(torch.__version__)}


def main():
    deadline = time.monotonic() + SECONDS_IN_ALL
    options = arguments(__doc__, CASES, device="", ways=",".join(WAYS))
    options.device = options.device or ("cpu" if options.quick else "cuda")
    report, device = Report("gpu", options), isolated(device_facts, options, context=SPAWN)
    cases = {name: CASES[name] for name in options.cases}
    if options.quick:
        cases = {name: cases[name] for name in ("cp-1", "uber-0.5", "sparse") if name in cases}
        cases = {n: c._replace(shape=shrunk(c.shape[:3], True), ranks=2) for n, c in cases.items()}
    ways = [way for way in options.ways.split(",") if way != "jax" or importlib.util.find_spec(way)]
    found = {name: {} for name in cases}
    for way in ways:
        for name, result in results_of(way, cases, options, deadline):
            found[name][way] = result
            report.keep(device=device, cases=found)

    def seconds(name, way):
        result = found[name].get(way)
        return result["seconds"] if isinstance(result, dict) else None

    def limit(name):
        return cases[name].bytes_read / device["bandwidth"]

    def times(name):
        row = {WAYS[w]: 1e3 * s if (s := seconds(name, w)) else found[name][w] for w in ways}
        kernels, eager = seconds(name, "kernels"), seconds(name, "eager")
        gain = speed_up(eager / kernels) if kernels and eager else None
        return {"Case": name, "Limit": 1e3 * limit(name)} | row | {"Kernels over eager": gain}

    def over_the_limit(name):
        ratios = {WAYS[w]: (s := seconds(name, w)) and Marked(s / limit(name), "×") for w in ways}
        return {"Case": name} | ratios

    report.say(f"{device['name']} copies {device['bandwidth'] / 1e12:.2f} TB/s.")
    report.table("Milliseconds per iteration.", map(times, cases))
    report.table("Those times over the limit.", map(over_the_limit, cases))
    if any(result == "failed" for results in found.values() for result in results.values()):
        sys.exit("A case has failed; see above for why.")


if __name__ == "__main__":
    main()
