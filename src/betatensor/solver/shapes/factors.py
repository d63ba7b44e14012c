"""Lowering a quadratic over a factor that has a shape, and giving a factor that shape."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .columns import STIFFEST, Column, smooth, stiffness, unimodal
from .constraint import Constraint

Matrix = NDArray[np.float64]

_INERTIA = 1e-10  # of the mean curvature, which keeps an entry that has none where it is


def swept(
    constraint: Constraint,
    sweeps: int,
    factor: Matrix,
    linear: Matrix,
    hessians: Matrix,
    lowest: Matrix,
    highest: Matrix,
    smoothing: Matrix,
) -> Matrix:
    """As `swept_factor`. A fixed entry is one whose bounds meet."""
    z, (rows, rank) = factor.copy(), factor.shape
    strengths = np.broadcast_to(smoothing * (rows > 2), (1, rank))[0]
    inertia = _INERTIA * (np.einsum("rri->r", hessians) / hessians.shape[2] + strengths) + 1e-300
    # It is a penalty on the distance from the factor as it was, and so is the bound on smoothness.
    spring = inertia + STIFFEST * strengths * constraint.simplex
    hessians, linear = hessians + np.diag(spring)[..., None], linear + spring * z
    if constraint.simplex:
        linear = linear - strengths * stiffness(z)
        return _swept_on_simplices(z, linear, hessians, lowest, highest, sweeps)
    hessians = np.broadcast_to(hessians, (rank, rank, rows))
    for r in np.tile(np.flatnonzero((lowest < highest).any(axis=0)), sweeps):
        of_the_others = np.einsum("si,is->i", hessians[r], z) - hessians[r, r] * z[:, r]
        column = Column(hessians[r, r], linear[:, r] - of_the_others, lowest[:, r], highest[:, r])
        z[:, r] = _best(constraint, column, z[:, r], strengths[r])
    return z


def _best(constraint: Constraint, column: Column, z: Matrix, strength: float) -> Matrix:
    if not strength:
        free = np.clip(column.linear / column.curvature, column.lowest, column.highest)
        return unimodal(column) if constraint.unimodal else free
    smoothest = smooth(column, z, strength)
    if not constraint.unimodal:
        return smoothest
    # Together they have no closed form. The first guess goes far, and the second cannot rise.
    nearest = unimodal(column._replace(linear=column.curvature * smoothest))
    z = min(nearest, z, key=lambda guess: column.value(guess, strength))
    return unimodal(column.majorised(z, strength))


def _swept_on_simplices(
    z: Matrix, linear: Matrix, hessians: Matrix, lowest: Matrix, highest: Matrix, sweeps: int
) -> Matrix:
    """In each row, every entry in turn trades with the one that has the most to give."""
    (rows, rank), every = z.shape, np.arange(len(z))
    hessians = np.broadcast_to(np.moveaxis(hessians, 2, 0), (rows, rank, rank))
    slopes = np.einsum("irs,is->ir", hessians, z) - linear
    for _ in range(sweeps):
        pivot = every, np.argmax(z - lowest, axis=1)
        of_pivot = hessians[pivot]
        for r in range(rank):
            difference = hessians[:, r] - of_pivot
            curvature = np.maximum(difference[:, r] - difference[pivot], 1e-300)
            most = np.minimum(highest[:, r] - z[:, r], z[pivot] - lowest[pivot])
            move = np.clip((slopes[pivot] - slopes[:, r]) / curvature, lowest[:, r] - z[:, r], most)
            z[:, r] += move
            z[pivot] -= move
            slopes += move[:, None] * difference
    return projected(Constraint(simplex=True), z, lowest, highest)


def projected(constraint: Constraint, factor: Matrix, lowest: Matrix, highest: Matrix) -> Matrix:
    """A feasible factor near this one."""
    if constraint.unimodal:
        columns = zip(np.ones_like(factor.T), factor.T, lowest.T, highest.T, strict=True)
        return np.column_stack([unimodal(Column(*column)) for column in columns])
    is_free, z = lowest < highest, np.clip(factor, lowest, highest)
    left = np.maximum(1 - np.sum(z * ~is_free, axis=1, keepdims=True), 0)
    shares = (z + 1e-300) * is_free
    totals = shares.sum(axis=1, keepdims=True)
    return np.where(is_free, left * shares / np.where(totals > 0, totals, 1), z)


def bounds(factor: Any, fixed: Any, lowest: Any, highest: Any, xp: Any = np) -> tuple[Any, Any]:
    """For each entry, of any library's array. Those of a fixed entry are its value."""
    lowest, highest = lowest + xp.zeros_like(factor), highest + xp.zeros_like(factor)
    if fixed is None:
        return lowest, highest
    return xp.where(fixed > 0, factor, lowest), xp.where(fixed > 0, factor, highest)
