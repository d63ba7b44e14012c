"""Measures of a model, each from a pass or two of the layouts that fits use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..backends import Array, Blocks, to_numpy
from ..checks import fits_in_memory
from ..divergence import Divergence, Powered
from ..layouts.base import Layout, Request
from ..model import Model
from ..model.contraction import Memo
from ..problem.dataset import Data
from ..problem.problem import Prepared
from ..problem.scaling import HostBlocks, Start
from ..problem.task import Unknowns
from ..solver.updates.multiplicative import evaluate
from ..solver.updates.scales import unit_columns

Floats = NDArray[np.float64]

_DEAD = 1e-8  # of the largest component


@dataclass(frozen=True)
class _LossAsP(Divergence):
    """P is each cell's loss over its model value. A block times its numerator then sums losses."""

    @property
    def p_is_data(self) -> bool:
        return False

    def powered(self, x: Array | None, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        if x is None:
            return Powered(None, self.q(y, weights), None)
        model = self.backend.xp.asarray(y, copy=True)
        _, q, losses = super().powered(x, y, weights, with_loss=True)
        return Powered(losses / model, q, None)

    def _total(self, a: Array, b: Array) -> Array:
        return a * b


@dataclass(frozen=True)
class _LossBeyondZeroAsP(_LossAsP):
    """Layouts rely on a zero having no P. So its share, which is Q/β, is left to Q."""

    def powered(self, x: Array | None, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        p, q, _ = super().powered(x, y, weights, with_loss)
        return Powered(None if p is None else p - (1.0 if q is None else q) / self.beta, q, None)


def slice_losses(data: Data, model: Model, blocks: HostBlocks, mode: int) -> Floats:
    has_zeros = data.survey.zeros > 0 and data.settings.floor is None
    k = model.holders(mode)[0]
    with data.opened(model, _LossBeyondZeroAsP if has_zeros else _LossAsP) as problem:
        divergence = problem.layout.divergence
        # A cell's loss reaches its slice through the model's value, so that must not vanish.
        visible = divergence.least**0.9  # many digits above what layouts add to it
        least = min(visible ** (1 / len(blocks)), divergence.resolution)
        scaled = Start.of(problem, blocks, Unknowns(free=()), eps=0.0).blocks
        point = tuple(divergence.backend.xp.clip(block, min=least) for block in scaled)
        losses, of_zeros = _products(problem, point, point, k)
        if has_zeros:
            losses = losses + of_zeros / data.settings.beta
        losses = to_numpy(point[k]) * losses
    axis = model.terms[k].index(model.modes[mode])
    sums = np.moveaxis(losses, axis, 0).reshape(model.shape[mode], -1).sum(axis=1)
    return np.maximum(sums, 0.0) * problem.true_loss(1.0)


def slice_sums(data: Data, modes: Sequence[int]) -> list[tuple[Floats, Floats]]:
    """For each mode, the sums of the weighted data and of the weights, at α = 1 and β = 1 or 2."""
    model = Model.cp(data.source.shape, 1)
    with data.opened(model) as problem:
        # Those are P and Q of a model of ones.
        floats = problem.layout.divergence.backend.floats
        ones = tuple(floats(np.ones(shape)) for shape in model.block_shapes)
        sums = [_products(problem, ones, ones, mode) for mode in modes]
    return [(totals.ravel() * problem.unit, weights.ravel()) for totals, weights in sums]


def explained(data: Data, model: Model, blocks: HostBlocks) -> float:
    """Both losses are in the solver's unit, where neither can underflow."""
    with data.opened(model) as problem:
        point = Start.of(problem, blocks, Unknowns(free=()), eps=0.0).blocks
        loss = float(problem.layout.divergence.backend.compile(evaluate)(problem.layout, point))
    return 1 - max(loss, 0.0) / _constant_loss(data)


def _constant_loss(data: Data) -> float:
    """The loss of the constant that fits best; NaN if that is no more than rounding."""
    model = Model.cp(data.source.shape, 1)
    with data.opened(model) as problem:
        divergence, guess = problem.layout.divergence, problem.mean / problem.unit
        guess = guess or float(data.survey.negative > 0)
        backend = divergence.backend

        def constant(value: float) -> Blocks:
            root = abs(value) ** (1 / len(model.shape))
            first, *others = (np.full(shape, root) for shape in model.block_shapes)
            return tuple(map(backend.floats, [np.copysign(first, value), *others]))

        if not guess:
            return math.nan
        numerator, denominator = _products(problem, constant(guess), constant(guess), k=0)
        best = guess * float(numerator.sum() / denominator.sum()) ** (1 / divergence.alpha)
        loss = float(backend.compile(evaluate)(problem.layout, constant(best)))
    return loss if loss > 1e3 * problem.negligible_loss else math.nan


def core_consistency(data: Data, factors: HostBlocks) -> float:
    """Of a CP model, on data that is set to β = 2; NaN where the data does not decide it."""
    units, weights = _living_components(factors)
    if not len(weights):
        return math.nan
    consistency = _consistency(data, units, weights)  # first, so that faulty data is refused
    if any(np.linalg.matrix_rank(unit) < len(weights) for unit in units):
        return math.nan
    # A slice with no observed cell has no say in the fit, so it does not count as missing.
    empty = data.survey.empty_slices(data.source.shape)
    cells = math.prod(n - len(empty.get(mode, ())) for mode, n in enumerate(data.source.shape))
    return consistency if 2 * data.survey.observed >= cells else math.nan


def _consistency(data: Data, units: HostBlocks, weights: Floats) -> float:
    """Unobserved cells take the model's values."""
    rank, order = len(weights), len(units)
    fits_in_memory((rank,) * order, 64, "Core consistency needs that core: lower the rank.")
    model, diagonal = Model.tucker(data.source.shape, rank), np.zeros((rank,) * order)
    np.fill_diagonal(diagonal, 1.0)
    inverses = [np.linalg.pinv(unit).T for unit in units]
    own = diagonal * weights

    # The least-squares core is the model's own, plus that of the residual.
    with data.opened(model) as problem:
        floats = problem.layout.divergence.backend.floats
        reference = tuple(map(floats, [own / problem.unit, *units]))
        partners = tuple(map(floats, [diagonal, *inverses]))
        of_data, of_model = _products(problem, reference, partners, k=0)
    for inverse, unit in zip(inverses, units, strict=True):
        own = np.tensordot(own, unit.T @ inverse, axes=(0, 0))
    core = own + (of_data - of_model) * problem.unit
    # The measure depends on where the scale lies. By custom the first mode has it.
    core = core / weights.reshape(-1, *[1] * (order - 1))
    return float(100 - 100 * np.sum((core - diagonal) ** 2) / rank)


def _living_components(factors: HostBlocks) -> tuple[HostBlocks, Floats]:
    """Columns that sum to 1, and their weights."""
    units, sums = zip(*map(unit_columns, factors), strict=True)
    weights = np.prod(sums, axis=0)
    alive = weights > _DEAD * weights.max()
    return [unit[:, alive] for unit in units], weights[alive]


def _products(problem: Prepared, reference: Blocks, partners: Blocks, k: int) -> list[Floats]:
    """P and Q of `reference`, each contracted with all `partners` but block `k`."""
    request = Request(reference, partners, partners, (k,), with_loss=False, signed=True)
    backend = problem.layout.divergence.backend
    products = backend.compile(_onto_target)(problem.layout, request)
    zeros = np.zeros(problem.model.block_shapes[k])
    return [zeros + to_numpy(product) for product in products]


def _onto_target(data: Layout, request: Request) -> tuple[Array, Array]:
    memo = Memo()
    return data.make_pass(request, memo).onto(request.targets[0], request.chi1, request.chi2, memo)
