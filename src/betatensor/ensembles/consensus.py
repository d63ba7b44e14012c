"""Pairing the components of many fits, and how well they agree."""

import numpy as np
from numpy.typing import NDArray

from ..fit.matching import assignment, at_length_one, likeness
from ..solver.scales import Floats
from ..threads import blas

Orders = NDArray[np.intp]  # for each fit, which of its components goes to each place

_MOST_ROUNDS = 20

# After a product, BLAS's threads would go on spinning beside the next rank's fits.
_on_one_thread = blas.single_threaded()


@_on_one_thread
def paired(stacks: list[Floats], first: int, in_place: NDArray[np.bool_]) -> Orders:
    """Pair each fit with the median of them all, until no pair changes.

    Each stack holds one mode's unit columns, as fits × rows × components. Fit `first` is the first
    guess at the median. The components that are `in_place` do not move.
    """
    count, _, rank = stacks[0].shape
    directions, loose = _directions(stacks), np.flatnonzero(~in_place)
    orders, centres = np.tile(np.arange(rank), (count, 1)), [own[first] for own in directions]
    for turn in range(_MOST_ROUNDS):
        before = orders.copy()
        scores = np.prod([c.T @ own for c, own in zip(centres, directions, strict=True)], axis=0)
        for order, own in zip(orders, scores[:, loose[:, None], loose], strict=True):
            order[loose] = loose[assignment(own)[1]]
        if turn and np.array_equal(orders, before):
            break
        centres = [at_length_one(median(own)) for own in reordered(stacks, orders)]
    return orders


def reordered(stacks: list[Floats], orders: Orders) -> list[Floats]:
    fits = np.arange(len(orders))[:, None]
    return [stack[fits, :, orders].transpose(0, 2, 1) for stack in stacks]


def median(stack: Floats) -> Floats:
    """Over the fits. NumPy sorts short rows several times faster than it finds their medians."""
    ordered, count = np.sort(np.moveaxis(stack, 0, -1).copy()), len(stack)
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


@_on_one_thread
def silhouettes(stacks: list[Floats]) -> Floats:
    """For each place, the mean silhouette of the components that are paired there."""
    count, _, rank = stacks[0].shape
    if rank == 1:
        return np.ones(1)
    directions, means = _directions(stacks), np.empty(rank)
    everyone = [own.transpose(1, 2, 0).reshape(own.shape[1], -1) for own in directions]
    for place in range(rank):
        members = [own[:, :, place].T for own in directions]
        distances = 1 - likeness(members, everyone).reshape(count, rank, count)
        np.fill_diagonal(distances[:, place], 0)
        totals = distances.sum(axis=2)
        within = totals[:, place] / (count - 1)
        nearest = np.delete(totals, place, axis=1).min(axis=1) / count
        widest = np.maximum(within, nearest)
        means[place] = np.mean((nearest - within) / np.where(widest > 0, widest, 1))
    return means


def _directions(stacks: list[Floats]) -> list[Floats]:
    return [stack / np.linalg.norm(stack, axis=1, keepdims=True) for stack in stacks]
