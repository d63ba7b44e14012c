"""The loss of a model on some data: in all, by slice, and beside that of a constant."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..backends import Array, Blocks, to_numpy
from ..divergence import Divergence, Powered
from ..model import Model
from ..model.einsum import without
from ..problem.blocks import Floats, HostBlocks
from ..problem.dataset import Dataset
from ..problem.problem import Problem, opened
from ..problem.products import in_solver_units, loss_at, products
from ..runs.run import OVERFLOW

_REWEIGHTINGS = 50  # that find Huber's constant; any other takes one step


@dataclass(frozen=True)
class _LossAsP(Divergence):
    """P is each cell's loss. Where Q takes no pass, zeros have no P, and y·Q/β is left to Q."""

    beyond_a_zero: bool = False

    @property
    def p_is_data(self) -> bool:
        return False

    @property
    def zeros_have_p(self) -> bool:
        return not self.q_is_polynomial

    def powered(self, x: Array | None, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        _, q, losses = super().powered(x, self.backend.xp.asarray(y, copy=True), weights, True)
        if x is None and self.q_is_polynomial:
            return Powered(None, q, None)
        if self.beyond_a_zero:
            losses = losses - (y if q is None else y * q) / self.beta
        return Powered(losses, q, None)

    def _total(self, a: Array, b: Array) -> Array:
        return a * b


def mean_loss(dataset: Dataset, model: Model, blocks: HostBlocks) -> float:
    """For each observed cell."""
    with opened(dataset, model) as problem:
        loss = problem.true_loss(loss_at(problem, in_solver_units(problem, blocks)))
    if not math.isfinite(loss):
        raise FloatingPointError(OVERFLOW)
    return loss / dataset.survey.observed


def slice_losses(dataset: Dataset, model: Model, blocks: HostBlocks, mode: int) -> Floats:
    settings, k = dataset.settings, model.holders(mode)[0]
    is_polynomial = settings.beta in (1, 2) and settings.huber is None
    beyond_a_zero = is_polynomial and dataset.survey.zeros > 0 and settings.floor is None
    kind = functools.partial(_LossAsP, beyond_a_zero=beyond_a_zero)
    with opened(dataset, model, kind) as problem:
        point = in_solver_units(problem, blocks)
        losses, of_zeros = products(problem, point, k, _constant(problem, 1.0), point)
        losses /= model.size_of(without("".join(model.sizes), model.modes))
        if beyond_a_zero:
            losses += to_numpy(point[k]) * of_zeros / settings.beta
    axis = model.terms[k].index(model.modes[mode])
    sums = np.moveaxis(losses, axis, 0).reshape(model.shape[mode], -1).sum(axis=1)
    return np.maximum(sums, 0.0) * problem.true_loss(1.0)


def slice_sums(dataset: Dataset, modes: Sequence[int]) -> list[tuple[Floats, Floats]]:
    """For each mode, the sums of the weighted data and of the weights, at α = 1 and β = 1 or 2."""
    with opened(dataset, Model.cp(dataset.source.shape, 1)) as problem:
        ones = _constant(problem, 1.0)  # those sums are its P and Q
        sums = [products(problem, ones, mode, ones, ones) for mode in modes]
    return [(totals.ravel() * problem.unit, weights.ravel()) for totals, weights in sums]


def explained(dataset: Dataset, model: Model, blocks: HostBlocks) -> float:
    with opened(dataset, model) as problem:
        loss = loss_at(problem, in_solver_units(problem, blocks))
    return 1 - loss / _constant_loss(dataset)


def _constant_loss(dataset: Dataset) -> float:
    """The loss of the constant that fits best; NaN if that is no more than rounding."""
    with opened(dataset, Model.cp(dataset.source.shape, 1)) as problem:
        value = problem.mean / problem.unit
        if not value:
            return math.nan
        for _ in range(_REWEIGHTINGS if dataset.settings.huber else 1):
            point = _constant(problem, value := value or problem.layout.divergence.resolution)
            numerator, denominator = products(problem, point, 0, point, point)
            value *= float(numerator.sum() / denominator.sum()) ** (1 / dataset.settings.alpha)
        loss = loss_at(problem, _constant(problem, value))
    return loss if loss > 1e3 * problem.negligible_loss else math.nan


def _constant(problem: Problem, value: float) -> Blocks:
    root = abs(value) ** (1 / len(problem.model.shape))
    first, *others = (np.full(shape, root) for shape in problem.model.block_shapes)
    return tuple(map(problem.engine.backend.floats, [np.copysign(first, value), *others]))
