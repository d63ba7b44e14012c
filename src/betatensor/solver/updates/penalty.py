"""The penalties, and the scale of the blocks under them.

A free block without a penalty could grow, and so let the others evade theirs. It is kept at unit
length. A sweep lets that length drift, and charges for it as if the scale had already moved to the
penalised blocks. `balanced` then moves it.
"""

from typing import NamedTuple

from ...backends import Array, Backend, Blocks
from ...model.contraction import contract
from ..shapes.columns import second_differences
from .scales import Group, Scales
from .strengths import Strengths


class Penalty(NamedTuple):
    backend: Backend
    scales: Scales
    strengths: tuple[Strengths, ...]
    # For each block that has them, 1 at its fixed entries other than 0. Their scale cannot move.
    fixed: tuple[Array | None, ...]

    def has_ridge(self, k: int) -> bool:
        """Whether the update of block `k` meets a square."""
        _, ridge, smooth = self.strengths[k]
        return ridge is not None or smooth is not None or k in self.scales.at_unit_length

    def total(self, blocks: Blocks) -> Array:
        """The penalty on the free entries of blocks that are balanced."""
        xp, total = self.backend.xp, 0.0
        for block, strengths, fixed in zip(blocks, self.strengths, self.fixed, strict=True):
            l1, ridge, smooth = strengths
            if smooth is not None:
                total += xp.sum(smooth * second_differences(self.backend.widen(block)) ** 2) / 2
            block = block if fixed is None else block * (1 - fixed)
            if l1 is not None:
                total += xp.sum(self.backend.widen(l1 * block))
            if ridge is not None:
                total += xp.sum(self.backend.widen(ridge * block * block)) / 2
        return total

    def on(self, k: int, blocks: Blocks) -> Strengths:
        """Strengths for block `k` alone, whose penalty touches the true one here, from above."""
        if not self.scales.links:
            return self.strengths[k]
        normalized, factors = self._normalized(blocks)
        strengths = list(self.strengths)
        for giver, receiver, indices in reversed(self.scales.links):
            # A length n costs a·n + b·n²/2, which a ridge of a + b bounds at n = 1.
            pull = self._pull(receiver, normalized[receiver], strengths[receiver], indices)
            pull = self._unless_fixed((giver, receiver), indices, pull, 0.0)
            strengths[giver] = Strengths(ridge=self._along(giver, indices, pull))
        return strengths[k].per(factors[k])

    def balanced(self, blocks: Blocks) -> Blocks:
        """The same model, with unpenalised blocks at unit length and no higher a penalty."""
        balanced, _ = self._normalized(blocks)
        for group in self.scales.groups:
            for k, factor in zip(group.blocks, self._trade(group, balanced), strict=True):
                factor = self._unless_fixed(group.blocks, group.indices, factor, 1.0)
                balanced[k] = balanced[k] * self._along(k, group.indices, factor)
        return tuple(balanced)

    def _normalized(self, blocks: Blocks) -> tuple[list[Array], list[Array]]:
        """With the unpenalised at unit length; and the factor that each block was multiplied by."""
        xp, normalized = self.backend.xp, list(blocks)
        factors: list[Array] = [1.0] * len(blocks)
        for giver, receiver, indices in self.scales.links:
            length = xp.sqrt(self._sums(giver, normalized[giver] * normalized[giver], indices))
            length = self._unless_fixed((giver, receiver), indices, length, 1.0)
            for k, factor in ((giver, 1 / length), (receiver, length)):
                factor = self._along(k, indices, factor)
                normalized[k], factors[k] = normalized[k] * factor, factors[k] * factor
        return normalized, factors

    def _trade(self, group: Group, blocks: list[Array]) -> list[Array]:
        """Factors whose product is 1, and which make the blocks' pulls equal (Cohen and Leplat).

        That is the best balance, unless a block has both penalties. Then it is a step towards it.
        """
        xp = self.backend.xp
        logs = [xp.log(self._pull_in_a_trade(k, blocks[k], group.indices)) for k in group.blocks]
        roots = [0.5 if self.has_ridge(k) else 1.0 for k in group.blocks]
        common = sum(root * log for root, log in zip(roots, logs, strict=True)) / sum(roots)
        return [xp.exp(root * (common - log)) for root, log in zip(roots, logs, strict=True)]

    def _unless_fixed(
        self, blocks: tuple[int, ...], indices: str, values: Array, otherwise: float
    ) -> Array:
        """`values` over `indices`, wherever all these blocks can change their scale."""
        for k in blocks:
            if (fixed := self.fixed[k]) is not None:
                values = self.backend.xp.where(
                    self._sums(k, fixed, indices) < 0.5, values, otherwise
                )
        return values

    def _pull(self, k: int, block: Array, strengths: Strengths, indices: str) -> Array:
        """How fast the penalty grows with the logarithm of the scale at each of `indices`."""
        pull = self._sums(k, block * slope(strengths, block), indices)
        if strengths.smooth is None:
            return pull
        bends = second_differences(block)
        return pull + self.backend.xp.sum(strengths.smooth * bends * bends, axis=0)

    def _pull_in_a_trade(self, k: int, block: Array, indices: str) -> Array:
        """A straight column has no pull, and would take all the scale."""
        pull, smooth = self._pull(k, block, self.strengths[k], indices), self.strengths[k].smooth
        if smooth is None:
            return pull
        least = self.backend.xp.finfo(block.dtype).eps * smooth * block
        return pull + self._sums(k, block * least, indices)

    def _sums(self, k: int, values: Array, indices: str) -> Array:
        """Never 0, so that they have a reciprocal and a logarithm."""
        sums = contract(self.backend, [self.scales.model.terms[k]], indices, values)
        return sums + self.backend.xp.finfo(values.dtype).smallest_normal

    def _along(self, k: int, indices: str, values: Array) -> Array:
        """`values` over `indices`, shaped to broadcast to block `k`."""
        return contract(self.backend, [indices], self.scales.model.terms[k], values)


def slope(strengths: Strengths, block: Array) -> Array:
    """The gradient of the L1 and the ridge. It broadcasts to the block."""
    l1 = 0.0 if strengths.l1 is None else strengths.l1
    return l1 if strengths.ridge is None else l1 + strengths.ridge * block
