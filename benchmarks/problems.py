"""The problems that the benchmarks share, and the one loss that judges every method."""

import importlib.util
import math
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import opt_einsum
from scipy.special import kl_div

import betatensor as bt

from .harness import stepwise

PAPER_BETAS = (0.5, 1.0, 1.5)
PAPER_SHAPE, PAPER_RANKS = (80, 70, 60, 50), {"cp": 10, "tucker": (10, 9, 8, 7)}
UBER_RANKS = (10, 10, 5, 10, 10)
SPARSE_SHAPE = (183, 24, 1140, 1717)
TITLES = {"cp": "CP", "tucker": "Tucker", "uber": "Uber"}
PLAIN = {"tol": 0, "method": "jcomm", "extrapolate": "none"}
_TINY = 1e-300  # stands for a model of 0, whose loss may be infinite


class Unavailable(Exception):
    """A case lacks its data or its peer. The message says what to get."""


def outside(options, name):
    if options.data is None or not (options.data / name).exists():
        raise Unavailable(f"{name} is not in a folder that --data or BETATENSOR_DATA names")
    return options.data / name


def package_folder(package):
    if (spec := importlib.util.find_spec(package)) is None:
        raise Unavailable(f"{package} is not installed")
    return Path(spec.submodule_search_locations[0])


class Problem(NamedTuple):
    x: object
    ranks: int | tuple  # an int for CP

    @property
    def is_cp(self):
        return isinstance(self.ranks, int)

    @property
    def subscripts(self):
        return subscripts_for(len(self.x.shape), self.is_cp)

    def start(self, seed=0):
        return random_blocks(self.x.shape, self.ranks, [seed, 1], self.x.dtype)

    def fit(self, **options):
        """Our fit, by default on one thread."""
        options = {"threads": 1, "progress": False} | options
        return (bt.cp if self.is_cp else bt.tucker)(self.x, self.ranks, **options)

    def iterate(self, done, **options):
        """One run without end, for `stepwise`."""
        self.fit(tol=0, max_iter=10**6, callback=lambda _, loss, __: done(loss), **options)

    def contender(self, **options):
        """Plain iterations of J-CoMM, for `take_turns`."""
        options = {"seed": 0, "method": "jcomm", "extrapolate": "none"} | options
        return stepwise(lambda done: self.iterate(done, **options))

    def loss(self, blocks, beta):
        """The divergence in float64, by code that none of the methods uses."""
        blocks = [np.asarray(block, float) for block in blocks]
        if isinstance(self.x, bt.SparseTensor):
            if self.is_cp:
                return _sparse_cp_loss(self.x, blocks, beta)
            return Problem(self.x.to_dense(), self.ranks).loss(blocks, beta)
        model, seen = opt_einsum.contract(self.subscripts, *blocks), ~np.isnan(self.x)
        model = model[seen] if beta == 2 else np.maximum(model[seen], _TINY)  # it may be signed
        return divergence(self.x[seen].astype(float), model, beta)


def _sparse_cp_loss(x, factors, beta):
    """At β = 1 or 2, a zero cell costs y^β / β, and the factors give that sum over all cells."""
    y = math.prod(factor[at] for factor, at in zip(factors, x.coords.T, strict=True)).sum(axis=1)
    sums = {1: [f.sum(axis=0) for f in factors], 2: [f.T @ f for f in factors]}[beta]
    at_zeros = (math.prod(sums).sum() - np.sum(y**beta)) / beta
    return divergence(x.values.astype(float), np.maximum(y, _TINY), beta) + float(at_zeros)


def divergence(x, y, beta):
    if beta == 1:
        return float(kl_div(x, y).sum())
    if beta == 0:
        return float(np.sum((ratio := x / y) - np.log(ratio) - 1))
    if beta == 2:
        return float(np.sum((x - y) ** 2) / 2)
    cells = x**beta + y ** (beta - 1) * ((beta - 1) * y - beta * x)
    return float(cells.sum(dtype=float) / (beta * (beta - 1)))


def subscripts_for(order, is_cp):
    modes, core = "ijklmn"[:order], "r" * order if is_cp else "abcdef"[:order]
    return ",".join([core] * (not is_cp) + list(map(str.__add__, modes, core))) + "->" + modes


def random_blocks(shape, ranks, seed, dtype):
    rng = np.random.default_rng(seed)
    shapes = (
        [(n, ranks) for n in shape]
        if isinstance(ranks, int)
        else [ranks, *zip(shape, ranks, strict=True)]
    )
    return [(rng.random(s) + 1e-3).astype(dtype) for s in shapes]


def planted(shape, ranks, seed=0, dtype="float32"):
    """An exact model with uniform blocks, as in the paper."""
    subscripts = subscripts_for(len(shape), isinstance(ranks, int))
    x = opt_einsum.contract(subscripts, *random_blocks(shape, ranks, [seed, 0], dtype))
    return Problem(np.ascontiguousarray(x), ranks)


def shrunk(shape, quick):
    return tuple(min(n, 12) for n in shape) if quick else shape


def synthetic(model, options, seed=0, dtype="float32"):
    return planted(shrunk(PAPER_SHAPE, options.quick), PAPER_RANKS[model], seed, dtype)


def uber(options, ranks=UBER_RANKS, dtype="float32"):
    """The Uber problem; in quick mode, random counts; otherwise, without its file, None."""
    if options.quick:
        return Problem(
            np.random.default_rng(0).poisson(0.1, (6, 6, 5, 10, 10)).astype(dtype), ranks
        )
    try:
        return Problem(bt.read(outside(options, "uber.npz")).astype(dtype), ranks)
    except Unavailable as reason:
        print(f"Skipped a case on Uber: {reason}.", file=sys.stderr)
        return None


def paper_problem(name, options, seed=0):
    return uber(options) if name == "uber" else synthetic(name, options, seed)


def scattered_counts(count, options):
    rng, count = np.random.default_rng(0), count // 1000 if options.quick else count
    coords = rng.integers(SPARSE_SHAPE, size=(count, len(SPARSE_SHAPE)))
    return bt.SparseTensor(coords, (1 + rng.poisson(1, count)).astype(np.float32), SPARSE_SHAPE)
