"""Bro and Kiers' core consistency of a CP model."""

import math
from typing import Any

import numpy as np

from ..checks import fits_in_memory
from ..model import Model
from ..problem.blocks import Floats, HostBlocks, unit_columns
from ..problem.dataset import Dataset
from ..problem.problem import opened
from ..problem.products import products
from .other_data import least_squares, measured
from .result import Fit

_DEAD = 1e-8  # of the largest component


def core_consistency(fit: Fit, x: Any, mask: Any = None) -> float:
    """Return Bro and Kiers' core consistency (CORCONDIA) of a CP fit on `x`, in percent.

    A value near 100 means that CP suits the data. It drops sharply, even below 0, once the rank is
    too high. It is meant for β = 2 and three or more modes.

    It compares the least-squares Tucker core for the factors of `fit.normalized()` with CP's
    diagonal core. Components that are all zero are left out, and missing cells are filled with the
    model's values.

    The result is NaN in two cases where it would be meaningless. If most cells are missing, it
    would stay near 100 at any rank. If a factor's columns are linearly dependent, as when the rank
    exceeds a mode's length, many cores fit equally well.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a Fit, not {type(fit).__name__}. The fit comes before x.")
    fit._need("core_consistency", "CP", "Use fit.explained(x) to judge other models.")
    options = {"mask": mask, **least_squares(fit)}
    return measured(lambda data, _, blocks: core_consistency_of(data, blocks), fit, x, options)


def core_consistency_of(dataset: Dataset, factors: HostBlocks) -> float:
    """Of a CP model, on data that is set to β = 2; NaN where the data does not decide it."""
    units, weights = living_components(factors)
    if not len(weights):
        return math.nan
    consistency = _consistency(dataset, units, weights)  # first, so that faulty data is refused
    if any(np.linalg.matrix_rank(unit) < len(weights) for unit in units):
        return math.nan
    # A slice with no observed cell has no say in the fit, so it does not count as missing.
    empty = dataset.survey.empty_slices(dataset.source.shape)
    cells = math.prod(n - len(empty.get(mode, ())) for mode, n in enumerate(dataset.source.shape))
    return consistency if 2 * dataset.survey.observed >= cells else math.nan


def _consistency(dataset: Dataset, units: HostBlocks, weights: Floats) -> float:
    """Unobserved cells take the model's values."""
    rank, order = len(weights), len(units)
    fits_in_memory((rank,) * order, 64, "Core consistency needs that core: lower the rank.")
    model, diagonal = Model.tucker(dataset.source.shape, rank), np.zeros((rank,) * order)
    np.fill_diagonal(diagonal, 1.0)
    inverses = [np.linalg.pinv(unit).T for unit in units]
    model_core = diagonal * weights

    # The least-squares core is the model's own, plus that of the residual.
    with opened(dataset, model) as problem:
        floats = problem.layout.divergence.backend.floats
        reference = tuple(map(floats, [model_core / problem.unit, *units]))
        partners = tuple(map(floats, [diagonal, *inverses]))
        of_data, of_model = products(problem, reference, 0, partners, partners)
    for inverse, unit in zip(inverses, units, strict=True):
        model_core = np.tensordot(model_core, unit.T @ inverse, axes=(0, 0))
    core = model_core + (of_data - of_model) * problem.unit
    # The measure depends on where the scale lies. By custom the first mode has it.
    core = core / weights.reshape(-1, *[1] * (order - 1))
    return float(100 - 100 * np.sum((core - diagonal) ** 2) / rank)


def living_components(factors: HostBlocks) -> tuple[HostBlocks, Floats]:
    """Columns that sum to 1, and their weights."""
    units, sums = zip(*map(unit_columns, factors), strict=True)
    weights = np.prod(sums, axis=0)
    alive = weights > _DEAD * weights.max()
    return [unit[:, alive] for unit in units], weights[alive]
