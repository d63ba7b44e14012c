"""A model's blocks on the host, in float64."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, to_numpy
from ..backends.numpy import NumpyBackend
from ..model import Model
from ..model.contraction import Memo
from ..model.moments import Moments

Floats = NDArray[np.float64]
HostBlocks = list[Floats]
Mask = NDArray[np.bool_]

HOST = NumpyBackend("float64")


def host_blocks(blocks: Iterable[Array]) -> HostBlocks:
    return [np.asarray(to_numpy(block), np.float64) for block in blocks]


def total_of(model: Model, blocks: HostBlocks) -> float:
    """The sum of the model's cells, with every entry taken as positive."""
    return float(Moments(HOST, model).total(tuple(map(np.abs, blocks))))


def scaled_to_mean(
    model: Model, blocks: HostBlocks, free: Sequence[int], mean: float
) -> HostBlocks:
    """Scale the `free` blocks so that the model's cells have this mean."""
    total = total_of(model, blocks)
    if not total:
        return blocks
    # The power of two goes in whole, so that scaled data starts from the same digits.
    mantissa, exponent = math.frexp(mean * (float(math.prod(model.shape)) / total))
    scaled = list(blocks)
    for k, share in zip(free, even_shares(exponent, len(free)), strict=True):
        scaled[k] = np.ldexp(blocks[k] * mantissa ** (1 / len(free)), share)
    return scaled


def even_shares(total: int, count: int) -> list[int]:
    return [(total + k) // count for k in range(count)]


def unit_columns(factor: Floats) -> tuple[Floats, Floats]:
    """Columns whose sizes sum to 1, and their former sums. A column of zeros becomes constant."""
    sums, constant = np.abs(factor).sum(axis=0), np.full_like(factor, 1 / len(factor))
    return np.divide(factor, sums, out=constant, where=sums > 0), sums


@np.errstate(all="ignore")
def directions(blocks: Iterable[Array]) -> HostBlocks:
    """With columns of length 1, or of zeros."""
    scaled = (block / np.abs(block).max(axis=0) for block in host_blocks(blocks))  # for the squares
    return [np.nan_to_num(block / np.linalg.norm(block, axis=0)) for block in scaled]


def axes_within_a_slice(model: Model, k: int) -> tuple[int, ...]:
    """Those of block `k` that are no modes of the data."""
    return tuple(axis for axis, index in enumerate(model.terms[k]) if index not in model.modes)


@np.errstate(under="ignore")
def contributions(model: Model, blocks: HostBlocks) -> HostBlocks:
    """The part of the model's sum that each entry carries, in some common unit."""
    scaled = tuple(block / (block.max() or 1.0) for block in map(np.abs, blocks))
    ones, memo = Moments(HOST, model), Memo()
    return [block * ones.onto(k, scaled, memo) for k, block in enumerate(scaled)]
