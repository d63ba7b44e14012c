"""A sweep of Newton's method, row by row, for CP and Tucker.

With the other blocks held, the loss is a sum over the rows of a factor. A curved pass gives a
quadratic model of it, which serves every block of one side. HALS is the case of β = 2 with every
cell observed: the quadratic is then exact, and all rows share one Hessian.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...backends import Array, Blocks
from ...divergence import Divergence
from ...layouts.base import Layout, Products, Request
from ...model import Model, costs
from ...model.contraction import Memo
from ...model.cut import plan_cut
from ..shapes import factors
from .contributions import lower_bound
from .penalty import slope
from .quadratic import Limits, descended_core, swept_factor
from .rule import Rule
from .strengths import Strengths

_SWEEPS = {"hals": (3, 100), "newton": (5, 20)}  # over a factor's columns: the fewest, the most
_DEAR_NANOSECONDS = 1e7  # of the passes; from here a factor's sweeps may take as long as they do
_MOST_SHRINKING = 0.1  # the quadratic knows nothing of the divergence's pole at 0
# A column whose partners have died would otherwise grow without bound, to make up for them.
_MOST_GROWTH = 10.0
_MOST_SWEEPS_ON_THE_HOST = 2
_MOST_MODES_TO_PLAN = 8


def newton_sweep(
    data: Layout, rule: Rule, point: Blocks, energy: Array | None
) -> tuple[Array, Blocks]:
    """The loss at `point`, and every free block updated.

    With `energy`, half the sum of the squared data, HALS's loss follows from its quadratic, and no
    pass needs to form the model.
    """
    blocks, memo, loss = list(point), Memo(), None
    for _, side in itertools.groupby(rule.free, _sides(rule.model, data.divergence)):
        reference = tuple(blocks)
        for _, run in itertools.groupby(side, functools.partial(data.pass_of, curved=True)):
            targets, here, needs_loss = tuple(run), tuple(blocks), loss is None and energy is None
            request = Request(reference, here, here, targets, needs_loss, curved=True)
            products = data.make_pass(request, memo)
            for k in targets:
                quadratic = _BlockModel(data.divergence, rule, products, tuple(blocks), k, memo)
                if loss is None:
                    loss = products.loss if energy is None else energy + quadratic.value
                blocks[k] = data.arranged(quadratic.minimiser())
            del products, quadratic  # before the next pass allocates its own
    return loss, tuple(blocks)


def _sides(model: Model, divergence: Divergence) -> Callable[[int], int]:
    """Which blocks share one quadratic. The model decides, so that no layout changes the fit."""
    if divergence.is_squares:  # there is only one
        return lambda k: 0
    if len(model.modes) > _MOST_MODES_TO_PLAN:
        return lambda k: 2 * k // len(model.terms)
    return plan_cut(model, costs.KERNELS._replace(curved=True)).side_of


def _sweeps(rule: Rule, factor: Array) -> int:
    """The more a pass costs, the more is made of it, as Gillis and Glineur do for HALS."""
    (rows, rank), (fewest, most) = factor.shape, _SWEEPS[rule.method]
    share = min(1.0, rule.pass_nanoseconds / _DEAR_NANOSECONDS)
    affordable = int(share * rule.pass_nanoseconds / costs.sweeping(rows, rank, rule.method))
    # No other block will outdate a lone factor's quadratic, so it is worth solving closely.
    return max(fewest, min(affordable, most), 2 * rank * rule.moves_one_factor)


def limits_for(divergence: Divergence, rule: Rule, k: int, block: Array) -> Limits:
    """How far block `k` may go in one move."""
    xp, fixed = divergence.backend.xp, rule.fixed_in(k)
    if rule.constraint_on(k).signed:
        highest = _MOST_GROWTH * xp.max(xp.abs(block))
        return Limits(xp.zeros_like(block) - highest, highest, fixed)
    lowest = lower_bound(divergence, rule, block)
    if rule.method == "newton" and not divergence.is_squares:
        lowest = xp.maximum(lowest, _MOST_SHRINKING * block)
    return Limits(lowest, _MOST_GROWTH * xp.max(block), fixed)


class _BlockModel:
    """The loss as a quadratic in block `k`, while the other blocks stay as they are."""

    def __init__(
        self,
        divergence: Divergence,
        rule: Rule,
        products: Products,
        blocks: Blocks,
        k: int,
        memo: Memo,
    ) -> None:
        self._divergence, self._rule, self._xp = divergence, rule, divergence.backend.xp
        self._blocks, self._k, self._block = blocks, k, blocks[k]
        self._curvature: Callable[[Blocks], Array] = lambda at: products.curvature(k, at, memo)
        self._linear = products.onto(k, blocks, None, memo)[0]
        if getattr(self._linear, "shape", None) != self._block.shape:  # a number, or broadcast
            self._linear = self._linear + self._xp.zeros_like(self._block)
        self._is_core = k == rule.model.core_block

    @property
    def value(self) -> Array:
        """Of HALS's quadratic at the block."""
        overlap, size = self._overlap_and_size
        return size / 2 - overlap

    def minimiser(self) -> Array:
        """A new block, at which the quadratic and the penalty together are no higher."""
        divergence, rule, block, k = self._divergence, self._rule, self._block, self._k
        strengths = Strengths() if rule.penalty is None else rule.penalty.on(k, self._blocks)
        if rule.method == "hals" and rule.fixed_in(k) is None and not rule.constraints:
            block = block * self._best_scale(strengths)
        (l1, ridge, smooth), limits = strengths, limits_for(divergence, rule, k, block)
        linear = self._linear if l1 is None else self._linear - l1
        if self._is_core:
            curved = functools.partial(self._times_core, ridge=ridge)
            return descended_core(divergence, block, linear, curved, limits, self._even_core())
        backend, hessians, sweeps = divergence.backend, self._hessians, _sweeps(rule, block)
        if rule.damping != 1:
            linear = linear + (rule.damping - 1) * self._xp.sum(hessians * block.mT, axis=1).mT
            hessians = rule.damping * hessians
        if ridge is not None:
            hessians = hessians + (ridge * backend.floats(np.eye(block.shape[1])))[..., None]
        if not rule.needs_the_host(k):
            return swept_factor(divergence, block, linear, hessians, limits, sweeps)
        sweeps = min(sweeps, _MOST_SWEEPS_ON_THE_HOST + sweeps * rule.moves_one_factor)
        bounds = factors.bounds(block, limits.fixed, limits.lowest, limits.highest, self._xp)
        smooth = backend.floats(0.0) if smooth is None else smooth
        swept = functools.partial(factors.swept, rule.constraint_on(k), sweeps)
        return backend.on_host(swept, block, linear, hessians, *bounds, smooth)

    @functools.cached_property
    def _hessians(self) -> Array:
        hessians, rank = self._curvature(self._blocks), self._block.shape[1]
        if hessians is None:
            return self._divergence.backend.floats(np.zeros((rank, rank, 1)))
        return hessians

    def _times_core(self, core: Array, ridge: Array | None = None) -> Array:
        k = self._k
        product = self._curvature((*self._blocks[:k], core, *self._blocks[k + 1 :]))
        product = self._xp.zeros_like(core) if product is None else product
        return product if ridge is None else product + ridge * core

    def _even_core(self) -> Array:
        xp, tiny = self._xp, self._divergence.tiny
        matrices = (self._blocks[j] for j in self._rule.model.factor_blocks)
        lengths: list[Any] = [
            xp.sqrt(xp.sum(factor * factor, axis=0) + tiny) for factor in matrices
        ]
        return 1 / (functools.reduce(lambda a, b: a[..., None] * b, lengths) + tiny**0.5)

    @functools.cached_property
    def _overlap_and_size(self) -> tuple[Array, Array]:
        xp, block = self._xp, self._block
        curved = self._times_core(block) if self._is_core else block @ self._hessians[..., 0]
        return xp.sum(block * self._linear), xp.sum(block * curved)

    def _best_scale(self, strengths: Strengths) -> Array:
        """From too large a start, whole columns would otherwise fall to their bound."""
        xp, tiny, (overlap, size) = self._xp, self._divergence.tiny, self._overlap_and_size
        if self._rule.penalty is not None:
            size = size + xp.sum(self._block * slope(strengths, self._block))
        return xp.clip((overlap + tiny) / (size + tiny), min=self._divergence.resolution)
