"""How much of the model each entry of a block carries, and the bounds that follow from it."""

import functools
import math

from ...backends import Array
from ...divergence import Divergence
from .rule import Rule

_LEAST_PENALISED = 1e-3  # the solver's blocks start near 1


class Contributions:
    """Each entry times its denominator: at β = 1, the counts that it explains.

    A row is all the entries of one slice of the data. A core is a single row.
    """

    def __init__(
        self, divergence: Divergence, rule: Rule, k: int, block: Array, denominator: Array
    ) -> None:
        self._xp, self._tiny = divergence.backend.xp, divergence.tiny
        term, modes = rule.model.terms[k], rule.model.modes
        self._axes = tuple(axis for axis, index in enumerate(term) if index not in modes)
        self._block, self._denominator = block, denominator
        self.entries = block * denominator
        if (fixed := rule.fixed_in(k)) is not None:
            self.entries = self.entries * (1 - fixed)

    @functools.cached_property
    def _rows(self) -> Array:
        return self._xp.sum(self.entries, axis=self._axes, keepdims=True)

    def row_means(self, values: Array) -> Array:
        """The mean of `values` in each row, weighted by the contributions."""
        sums = self._xp.sum(self.entries * values, axis=self._axes, keepdims=True)
        return sums / (self._rows + self._tiny)

    def level(self, share: Array) -> Array:
        """The values at which entries would have this share of their row's mean contribution."""
        count = math.prod(self._block.shape[axis] for axis in self._axes)
        level = self._rows * (share / count) / (self._denominator + self._tiny)
        # An entry that meets only dead components could grow without bound.
        return self._xp.minimum(level, share * self._xp.max(self._block))


def unless_fixed(divergence: Divergence, rule: Rule, k: int, moved: Array, origin: Array) -> Array:
    fixed = rule.fixed_in(k)
    return moved if fixed is None else divergence.backend.xp.where(fixed < 0.5, moved, origin)


def growth_of(divergence: Divergence, rule: Rule, k: int, moved: Array, origin: Array) -> Array:
    """Their ratio. It is 1 at a fixed entry, even one of 0."""
    return unless_fixed(divergence, rule, k, moved / origin, 1.0)


def lower_bound(
    divergence: Divergence,
    rule: Rule,
    origin: Array,
    contributions: Contributions | None = None,
    early_floor: Array | None = None,
) -> Array:
    """What a block may fall to. It is never above `origin`, since lifting could raise the loss."""
    xp = divergence.backend.xp
    largest = xp.max(origin)
    if rule.penalty is not None:  # it can shrink a whole block without end
        largest = xp.clip(largest, min=_LEAST_PENALISED)
    bound = rule.eps * largest
    if contributions is not None and early_floor is not None:
        bound = xp.maximum(contributions.level(early_floor), bound)
    return xp.minimum(origin, bound)
