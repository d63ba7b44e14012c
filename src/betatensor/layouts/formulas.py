"""What a pass computes at each cell, from the model's value and what is stored there.

The array path calls these on tiles. A kernel is traced from the very same calls.
"""

import functools
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

from ..backends import Array, Backend
from ..divergence import Divergence, Powered

Role = Literal["alone", "nonzeros", "holes"]


@dataclass(frozen=True)
class DenseFormula:
    divergence: Divergence
    has_nan: bool
    with_loss: bool
    with_q: bool

    def __call__(
        self,
        y: Array | None,
        x: Array | None,
        mask: Array | None,
        weights: Array | None,
        unit: Array | None,
        floor: Array | None,
    ) -> Powered:
        """An `x` of None is all zeros. Without `y`, P is the data and nothing else is needed."""
        backend = self.divergence.backend
        x = None if x is None else self._converted(x, unit)
        if self.has_nan or mask is not None or weights is not None:
            observed, weights = self._weights(x, mask, weights)
            weights = backend.spread(weights, like=y)
            x = None if x is None else backend.zero_unless(observed, x)
        if floor is not None:
            x = backend.spread(floor, like=y) if x is None else backend.xp.maximum(x, floor)

        if y is None:
            return Powered(x, None, None)
        needs_more = self.divergence.zeros_have_p or self.divergence.is_squares
        if x is None and not (self.with_loss or needs_more):
            return Powered(None, self.divergence.q(y, weights), None)
        powered = self.divergence.powered(x, y, weights, self.with_loss)
        return powered if self.with_q else powered._replace(q=None)

    def _converted(self, x: Array, unit: Array | None) -> Array:
        backend = self.divergence.backend
        if unit is not None:
            # First, in case the values lie beyond the working precision.
            x = backend.xp.astype(x, unit.dtype, copy=False) / unit
        return x if x.dtype == backend.dtype else backend.xp.astype(x, backend.dtype)

    def _weights(self, x: Array, mask: Array | None, weights: Array | None) -> tuple[Array, Array]:
        """Which cells are observed, and the weights in the working precision: 0 for the others."""
        xp, dtype = self.divergence.backend.xp, self.divergence.backend.dtype
        observed = mask
        if self.has_nan:
            observed = x == x if observed is None else observed & (x == x)
        if weights is None:
            return observed, xp.astype(observed, dtype)
        weights = xp.astype(weights, dtype, copy=False)
        if observed is not None:
            weights = weights * xp.astype(observed, dtype)
        return weights > 0, weights


@dataclass(frozen=True)
class ListedFormula:
    """Listed cells are all that is observed ("alone"), or they stand in for the background's value
    ("nonzeros"), or they are what the background must leave out ("holes").
    """

    divergence: Divergence
    role: Role
    with_loss: bool

    def __call__(
        self, y: Array, x: Array, weights: Array | None, background_value: Array | None
    ) -> Powered:
        """Works in the type of `y`. A background value of None is 0."""
        xp, powered = self.divergence.backend.xp, self.divergence.powered
        x = xp.astype(x, y.dtype, copy=False)
        if weights is not None:
            weights = xp.astype(weights, y.dtype, copy=False)
        elif self.role != "nonzeros":
            weights = xp.ones_like(y)
        if self.role == "alone":
            return powered(x, y, weights, self.with_loss)
        background = None if background_value is None else xp.zeros_like(y) + background_value
        if self.role == "holes":
            return powered(background, y, weights, self.with_loss)

        listed = powered(x, xp.asarray(y, copy=True), weights, self.with_loss)
        replaced = powered(background, y, weights, self.with_loss)
        p = listed.p if replaced.p is None else listed.p - replaced.p
        # Otherwise the background has all of Q.
        q = listed.q - replaced.q if self.divergence.q_depends_on_data else None
        return Powered(p, q, listed.loss - replaced.loss if self.with_loss else None)


Formula = TypeVar("Formula", DenseFormula, ListedFormula)


@functools.lru_cache(maxsize=64)
def traced(formula: Formula, kind: type[Backend]) -> Formula:
    """On the backend that writes it into a kernel."""
    backend = kind(formula.divergence.backend.precision)
    return replace(formula, divergence=replace(formula.divergence, backend=backend))
