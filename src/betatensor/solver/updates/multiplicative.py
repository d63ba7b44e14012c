"""A sweep over the blocks. J-CoMM and B-CoMM minimise one surrogate: jointly, or block by block."""

import itertools
from typing import NamedTuple

from ...backends import Array, Blocks
from ...divergence import Divergence
from ...layouts.base import Layout, Request
from ...model.contraction import Memo
from .contributions import Contributions, growth_of, lower_bound, unless_fixed
from .penalty import slope
from .rule import Rule


class Sweep(NamedTuple):
    loss: Array | None  # of the point that it set out from
    blocks: Blocks
    denominators: dict[int, Array]  # of the blocks that it updated


def sweep(data: Layout, rule: Rule, point: Blocks, early_floor: Array | None) -> Sweep:
    """Update every free block. The objective cannot rise."""
    memo = Memo()
    if rule.method != "bcomm" or not rule.free:
        return descend(data, rule, point, rule.free * rule.inner_sweeps, memo, early_floor)
    loss, blocks, denominators = descend(data, rule, point, rule.free[:1], memo, early_floor)
    for k in rule.free[1:]:
        _, blocks, more = descend(data, rule, blocks, (k,), memo, early_floor, with_loss=False)
        denominators |= more
    return Sweep(loss, blocks, denominators)


def evaluate(data: Layout, point: Blocks) -> Array:
    """The loss alone."""
    return data.make_pass(Request(point, point, point, (), with_loss=True), Memo()).loss


def descend(
    data: Layout,
    rule: Rule,
    reference: Blocks,
    order: tuple[int, ...],
    memo: Memo,
    early_floor: Array | None = None,
    with_loss: bool = True,
) -> Sweep:
    """Minimise the surrogate at `reference` over the blocks in `order`, one after another."""
    if not order:
        return Sweep(evaluate(data, reference), reference, {})
    divergence, xp = data.divergence, data.divergence.backend.xp
    blocks, chi1, chi2 = list(reference), list(reference), list(reference)
    loss, denominators, remaining = None, {}, len(order)
    for _, run in itertools.groupby(order, data.pass_of):
        targets, needs_loss = tuple(run), with_loss and loss is None
        request = Request(reference, tuple(chi1), tuple(chi2), targets, needs_loss)
        products = data.make_pass(request, memo)
        for k in targets:
            numerator, denominator = products.onto(k, tuple(chi1), tuple(chi2), memo)
            origin = reference[k]
            if rule.penalty is not None:
                if k in denominators:
                    # The penalty's bound must touch it where an earlier sweep left the block.
                    origin = blocks[k]
                    numerator = numerator * growth_of(divergence, rule, k, chi1[k], origin)
                    denominator = denominator * growth_of(divergence, rule, k, chi2[k], origin)
                denominator = denominator + slope(rule.penalty.on(k, tuple(blocks)), origin)
            moved = _minimiser(divergence, origin, numerator, denominator, rule.has_ridge(k))
            moved, denominators[k] = unless_fixed(divergence, rule, k, moved, origin), denominator
            contributions = None
            if early_floor is not None:
                contributions = Contributions(divergence, rule, k, moved, denominator)
            lowest = lower_bound(divergence, rule, origin, contributions, early_floor)
            blocks[k] = data.arranged(xp.maximum(moved, lowest))
            del moved, lowest, contributions  # a block may be as large as the data
            if remaining := remaining - 1:
                chis = divergence.chis(blocks[k], reference[k])
                chi1[k], chi2[k] = (unless_fixed(divergence, rule, k, c, origin) for c in chis)
                if divergence.low < 0:
                    # An entry that meets only zeros of P has a huge χ₁, and inf·0 would be NaN.
                    chi1[k] = xp.where(numerator > 0, chi1[k], reference[k])
        loss = products.loss if needs_loss else loss
        del products, numerator  # before the next pass allocates its own
    return Sweep(loss, tuple(blocks), denominators)


def _minimiser(
    divergence: Divergence, origin: Array, numerator: Array, denominator: Array, with_ridge: bool
) -> Array:
    if divergence.p_is_data and not isinstance(numerator, float):
        numerator = divergence.backend.xp.clip(numerator, min=0.0)  # the data may be negative
    # An entry that no observed cell depends on has 0/0, and stays as it is.
    ratio = (numerator + divergence.tiny) / (denominator + divergence.tiny)
    return origin * divergence.backend.raise_to(ratio, divergence.gamma(with_ridge))
