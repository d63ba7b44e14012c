"""The αβ-divergence: its loss, the tensors P and Q, and the exponents of the updates.

With r = (x/y)^α, Q is y^(β−1), P is r·Q, and the loss of a cell is y^β·φ(r)/α, where φ is the
β-divergence of index β/α from 1. That loss is α times the divergence, so Q, and the loss of a zero,
are the same at every α. φ is written so that it cancels within the cell, which keeps a float32
loss accurate near a perfect fit. At α = 1, the losses for β = 1/2, 3/2 and 2 have cheaper forms
around a square, which cancel as well.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .backends import Array, Backend
from .checks import one_of, real_number

_LN2 = math.log(2)

NAMED_BETAS = {"itakura-saito": 0.0, "kullback-leibler": 1.0, "frobenius": 2.0}


def checked_beta(name: str, beta: Any) -> float:
    if isinstance(beta, str):
        return NAMED_BETAS[one_of(f"{name}, if not a number,", beta, NAMED_BETAS)]
    return real_number(name, beta)


class Powered(NamedTuple):
    """P and Q on some cells, and the sum of their losses. Each is None if not needed."""

    p: Array
    q: Array
    loss: Array


@dataclass(frozen=True)
class Divergence:
    beta: float
    backend: Backend
    alpha: float = 1.0
    huber: float | None = None  # for squares: the weighted residual from which they grow linearly

    @property
    def low(self) -> float:
        """The power of a block's growth in the falling part of the surrogate, and so in χ₁."""
        return min(self.beta - self.alpha, 1.0)

    @property
    def high(self) -> float:
        """Its power in the rising part, and so in χ₂."""
        return max(self.beta, 1.0)

    def gamma(self, with_ridge: bool = False) -> float:
        """The exponent of a multiplicative update."""
        top = max(self.high, 2.0) if with_ridge else self.high
        return 1 / (top - self.low)

    @property
    def q_is_polynomial(self) -> bool:
        """Whether Q is 1 or the model, so that its contractions need no pass over the cells."""
        return self.beta in (1, 2) and self.huber is None

    @property
    def chi1_is_reference(self) -> bool:
        return self.low == 0

    @property
    def is_squares(self) -> bool:
        """Whether the model and the data may be negative."""
        return self.beta == 2 and self.alpha == 1

    @property
    def p_is_data(self) -> bool:
        return self.is_squares and self.huber is None

    @property
    def zeros_have_p(self) -> bool:
        return False

    @property
    def q_depends_on_data(self) -> bool:
        return self.huber is not None

    @functools.cached_property
    def quadratic(self) -> "Quadratic":
        return Quadratic(self.beta, self.backend, self.alpha, self.huber)

    def chis(self, block: Array, reference: Array) -> tuple[Array, Array]:
        """χ₁ and χ₂ of a block. At α = 1 they share one power of its growth."""
        chi1, chi2, growth = reference if self.low == 0 else block, block, None
        if self.low not in (0, 1):
            growth = self.backend.raise_to(block / reference, self.low)
            chi1 = reference * growth
        if self.high > 1:
            if growth is None or self.high - 1 != self.low:
                growth = self.backend.raise_to(block / reference, self.high - 1)
            chi2 = block * growth
        return chi1, chi2

    @functools.cached_property
    def tiny(self) -> float:
        """The smallest normal number."""
        return float(np.finfo(self.backend.precision).tiny)

    @functools.cached_property
    def resolution(self) -> float:
        return float(np.finfo(self.backend.precision).eps)

    @functools.cached_property
    def least(self) -> float:
        """The least model value whose powers are surely finite. The data's scale is about 1."""
        steepest_pole = max(1, self.alpha, 1 + self.alpha - self.beta)  # of r and of P
        return self.tiny ** min(0.7 / self.high, 0.9 / steepest_pole)

    @functools.cached_property
    def offset(self) -> float:
        """What layouts add to each model value: cheaper than clipping, and too small to show."""
        return self.least if self.least < self.resolution**2 else self.tiny**0.7

    def powered(self, x: Array | None, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        """Evaluate `x` against model values `y`, which include the offset and are overwritten.

        An `x` of None is all zeros, and gives no P. Where a weight is 0, `x` must be finite.
        """
        if self.is_squares:
            p, weights, loss = self._squares(x, y, weights, with_loss)
            return Powered(p, _weighted(y, weights), loss)
        y = self._clipped(y)
        if self.beta in (0.5, 1.5) and self.alpha == 1 and x is not None:
            return self._from_roots(x, y, weights, with_loss)
        ratio = None if x is None else x / self.backend.normal(y)
        if ratio is not None and self.alpha != 1:
            ratio = self.backend.raise_to(ratio, self.alpha)
        terms, factor = self._phi_for(ratio, y, weights) if with_loss else (y, 0.0)
        is_ones = self.beta == 1 and weights is None
        if with_loss and not is_ones:
            terms *= y  # now, because Q takes y's place in memory
        q = self.q(y, weights)
        if ratio is not None and q is not None:
            ratio *= q
        loss = self._total(terms, y if is_ones else q) * factor if with_loss else None
        return Powered(ratio, q, loss)

    def q(self, y: Array, weights: Array | None) -> Array | None:
        """Q for positive model values `y`, which are overwritten."""
        if self.beta == 1:
            return weights
        q = self.backend.raise_to(self.backend.normal(y), self.beta - 1)
        if weights is not None:
            q *= weights
        return q

    def _clipped(self, y: Array) -> Array:
        return self.backend.xp.clip(y, min=self.least) if self.offset < self.least else y

    def _squares(
        self, x: Array | None, y: Array, weights: Array | None, with_loss: bool
    ) -> Powered:
        """With the weights in place of Q. Huber's loss lowers each by min(1, c/r)."""
        xp, loss = self.backend.xp, None
        residual = x - y if x is not None and (with_loss or self.huber) else y
        if self.huber is not None:
            r = xp.sqrt(residual * _weighted(residual, weights))
            within = xp.clip(r, min=0.0, max=self.huber)
            loss = self._total(within, r - within * 0.5) if with_loss else None
            weights = _weighted(self.huber / xp.clip(r, min=self.huber), weights)
        elif with_loss:
            loss = self._total(residual, _weighted(residual, weights)) / 2
        return Powered(None if x is None else _weighted(x, weights), weights, loss)

    def _from_roots(self, x: Array, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        """The loss is (√x − √y)² times 2/√y at β = 1/2, and times (4√x + 2√y)/3 at β = 3/2."""
        root, per_root = self.backend.root_and_its_reciprocal(y)
        p = x * per_root
        if self.beta == 0.5:
            p *= per_root
            p *= per_root
        q, loss = _weighted(per_root if self.beta == 0.5 else root, weights), None
        if with_loss:
            gap = self.backend.xp.sqrt(x) - root
            factor = q + q if self.beta == 0.5 else _weighted(gap * (4 / 3) + root + root, weights)
            gap *= gap
            loss = self._total(gap, factor)
        return Powered(_weighted(p, weights), q, loss)

    def _phi_for(self, ratio: Array | None, y: Array, weights: Array | None) -> tuple[Array, float]:
        if ratio is None:
            return self.backend.xp.ones_like(y), 1 / self.beta
        if self.beta <= 0 and weights is not None:
            # φ(0) is infinite, and a weight of 0 would not cancel that.
            ratio = ratio + self.backend.xp.astype(weights == 0, ratio.dtype)
        phi, factor = self._phi(ratio)
        return phi, factor / self.alpha

    def _phi(self, ratio: Array) -> tuple[Array, float]:
        """d(r | 1), as a new array and a constant factor."""
        xp, beta = self.backend.xp, self.beta / self.alpha
        if beta == 2:
            gap = ratio - 1.0
            gap *= gap
            return gap, 0.5
        if beta == 1:
            phi = self.backend.x_log_x(ratio)
            phi -= ratio - 1.0
            return phi, 1.0
        # Two forms of one function, each free of the pole at its own end: β = 1 or β = 0.
        exponent, factor = (beta - 1, 1 / beta) if beta > 0.5 else (beta, 1 / (beta - 1))
        # Zeros take slow paths in log and expm1. Move them, unless tiny^β would show.
        would_show = beta > 0 and self.tiny**beta > self.resolution / 10
        shifted = ratio + (0.0 if would_show else self.tiny)
        phi = xp.log2(shifted if would_show else self.backend.normal(shifted))  # faster than log
        scale = _LN2
        if exponent:
            phi *= exponent * _LN2
            phi, scale = xp.expm1(phi), 1 / exponent
        if beta > 0.5:
            phi *= ratio
        phi *= scale
        shifted -= 1.0
        phi -= shifted
        return phi, factor

    def _total(self, a: Array, b: Array) -> Array:
        return self.backend.widen(self.backend.dot(a, b))


@dataclass(frozen=True)
class Quadratic(Divergence):
    """The loss to second order around the model: W·y²/2 − N·y in each cell, and a constant.

    A pass treats N as it does P, and W as it does Q. A negative curvature W is raised to 0.
    """

    @property
    def q_is_polynomial(self) -> bool:
        return self.p_is_data

    @property
    def chi1_is_reference(self) -> bool:
        return False

    @property
    def zeros_have_p(self) -> bool:
        return not self.is_squares

    @property
    def q_depends_on_data(self) -> bool:
        return not self.p_is_data

    def powered(self, x: Array | None, y: Array, weights: Array | None, with_loss: bool) -> Powered:
        xp = self.backend.xp
        if self.is_squares:
            p, weights, loss = self._squares(x, y, weights, with_loss)
            return Powered(p, xp.ones_like(y) if weights is None else weights, loss)
        model = self._clipped(y)
        p, q, loss = super().powered(x, xp.asarray(model, copy=True), weights, with_loss)
        q, of_p, of_q = 1.0 if q is None else q, 1 + self.alpha - self.beta, self.beta - 1
        if p is None and not of_q:  # the loss of a zero is linear in the model
            return Powered(xp.zeros_like(model) - q, xp.zeros_like(model), loss)
        p = xp.zeros_like(model) if p is None else p
        curvature = (of_p * p + of_q * q if of_q else of_p * p) / model
        # Where fixed blocks model a cell as 0, an infinite W would meet their zeros.
        curvature = xp.clip(curvature, min=0.0, max=self.tiny**-0.8)
        return Powered(p - q + curvature * model, curvature, loss)


def _weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights
