"""Pairing the components of many fits, and how well they agree.

A stack holds one mode's factor from every fit, as rows × components × fits.
"""

import numpy as np
from numpy.typing import NDArray

from ..fit.matching import assignment, likeness
from ..problem.blocks import Floats, directions
from ..threads import blas

Orders = NDArray[np.intp]  # for each fit, which of its components goes to each place

_MOST_ROUNDS = 20
_MOST_PEERS = 200  # fits that each is compared with, so that time and memory stay linear in them

# After a product, BLAS's threads would go on spinning beside the next rank's fits.
_on_one_thread = blas.single_threaded()


@_on_one_thread
def paired(stacks: list[Floats], centres: list[Floats], in_place: NDArray[np.bool_]) -> Orders:
    """Pair each fit with the median of them all, until no pair changes.

    The stacks have unit columns. `centres` is the first guess at the median. The components that
    are `in_place` do not move.
    """
    _, rank, count = stacks[0].shape
    everyone, loose = _as_matrices(stacks), np.flatnonzero(~in_place)
    orders = np.tile(np.arange(rank), (count, 1))
    for turn in range(_MOST_ROUNDS):
        scores = likeness(directions(centres), everyone).reshape(rank, rank, count)
        by_fit = scores[loose[:, None], loose].transpose(2, 0, 1)
        chosen = loose[np.array([assignment(of_fit)[1] for of_fit in by_fit])]
        if turn and np.array_equal(orders[:, loose], chosen):
            break
        orders[:, loose] = chosen
        centres = list(map(median, reordered(stacks, orders)))
    return orders


def reordered(stacks: list[Floats], orders: Orders) -> list[Floats]:
    columns = orders.T * len(orders) + np.arange(len(orders))
    return [stack.reshape(len(stack), -1).take(columns, axis=1) for stack in stacks]


def median(stack: Floats) -> Floats:
    """Over the fits. NumPy sorts short rows several times faster than it finds their medians."""
    ordered, count = np.sort(stack), stack.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


@_on_one_thread
def silhouettes(stacks: list[Floats]) -> Floats:
    """For each place, the mean silhouette of the components that are paired there."""
    _, rank, count = stacks[0].shape
    if rank == 1:
        return np.ones(1)
    peers, means = min(count, _MOST_PEERS), np.empty(rank)
    everyone = _as_matrices([stack[..., :peers] for stack in stacks])
    for place in range(rank):
        members = _as_matrices([stack[:, place] for stack in stacks])
        cosines = likeness(members, everyone).reshape(count, rank, peers)
        np.fill_diagonal(cosines[:peers, place], 1)
        totals = peers - cosines.sum(axis=2)  # of the distances
        within = totals[:, place] / (peers - (np.arange(count) < peers))
        nearest = np.delete(totals, place, axis=1).min(axis=1) / peers
        widest = np.maximum(within, nearest)
        means[place] = np.mean((nearest - within) / np.where(widest > 0, widest, 1))
    return means


def _as_matrices(stacks: list[Floats]) -> list[Floats]:
    """With columns of length 1."""
    return [(stack / np.linalg.norm(stack, axis=0)).reshape(len(stack), -1) for stack in stacks]
