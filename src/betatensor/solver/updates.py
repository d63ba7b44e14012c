"""J-CoMM and B-CoMM. Both minimise one surrogate: over all blocks, or over one at a time."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from ..backends import Array, Blocks
from ..divergence import Divergence
from ..layouts.base import Layout, Request
from ..model.contraction import Memo
from .extrapolation import EXTRAPOLATIONS


@dataclass(frozen=True)
class Rule:
    """The settings that decide what an iteration computes."""

    method: str
    inner_sweeps: int
    extrapolation: str
    eps: float
    free: tuple[int, ...]


class Step(NamedTuple):
    loss: Array  # of the point that the step set out from
    updated: Blocks  # what the next extrapolation sets out from
    proposal: Blocks  # the next point
    safe: Blocks  # a next point whose loss cannot be higher


def step(data: Layout, rule: Rule, point: Blocks, previous: Blocks, alpha: Array | None) -> Step:
    """One iteration, as a pure function. `previous` is the last step's `updated`."""

    def pushed(blocks: Blocks, before: Blocks, which: tuple[int, ...]) -> Blocks:
        if alpha is None:
            return blocks
        push, xp = EXTRAPOLATIONS[rule.extrapolation], data.divergence.backend.xp
        return tuple(
            _bounded(data.divergence, rule, push(xp, block, before[k], alpha), block)
            if k in which
            else block
            for k, block in enumerate(blocks)
        )

    memo = Memo()
    if rule.method == "jcomm" or not rule.free:
        loss, updated = descend(data, rule, point, rule.free * rule.inner_sweeps, memo)
        return Step(loss, updated, pushed(updated, previous, rule.free), updated)
    # Each block is extrapolated just before its update. For the first, `point` already is.
    first, others = rule.free[:1], rule.free[1:]
    loss, safe = descend(data, rule, point, first, memo)
    updated = safe
    for k in others:
        reference = pushed(updated, previous, (k,))
        updated = descend(data, rule, reference, (k,), memo, with_loss=False)[1]
    history = tuple(updated[k] if k in first else block for k, block in enumerate(point))
    return Step(loss, history, pushed(updated, previous, first), safe)


def evaluate(data: Layout, point: Blocks) -> Array:
    """The loss alone."""
    return data.make_pass(Request(point, point, point, (), with_loss=True), Memo()).loss


def descend(
    data: Layout,
    rule: Rule,
    reference: Blocks,
    order: tuple[int, ...],
    memo: Memo,
    with_loss: bool = True,
) -> tuple[Array | None, Blocks]:
    """Minimise the surrogate at `reference` over the blocks in `order`, one after another.

    Returns the loss at `reference`, which the first pass gives, and the new blocks.
    """
    if not order:
        return evaluate(data, reference), reference
    divergence, xp = data.divergence, data.divergence.backend.xp
    blocks, chi1, chi2 = list(reference), list(reference), list(reference)
    loss, remaining = None, len(order)
    for _, run in itertools.groupby(order, data.pass_of):
        targets, needs_loss = tuple(run), with_loss and loss is None
        request = Request(reference, tuple(chi1), tuple(chi2), targets, needs_loss)
        products = data.make_pass(request, memo)
        for k in targets:
            numerator, denominator = products.onto(k, tuple(chi1), tuple(chi2), memo)
            moved = _minimiser(divergence, rule, reference[k], numerator, denominator)
            blocks[k] = data.arranged(moved)
            if remaining := remaining - 1:
                chi1[k], chi2[k] = divergence.chis(blocks[k], reference[k])
                if divergence.beta < 1:
                    # An entry that meets only zeros of P has a huge χ₁, and inf·0 would be NaN.
                    chi1[k] = xp.where(numerator > 0, chi1[k], reference[k])
        loss = products.loss if needs_loss else loss
        del products  # before the next pass allocates its own
    return loss, tuple(blocks)


def _minimiser(
    divergence: Divergence, rule: Rule, reference: Array, numerator: Array, denominator: Array
) -> Array:
    # An entry that no observed cell depends on has 0/0, and stays as it is.
    ratio = (numerator + divergence.tiny) / (denominator + divergence.tiny)
    moved = reference * divergence.backend.raise_to(ratio, divergence.gamma)
    return _bounded(divergence, rule, moved, reference)


def _bounded(divergence: Divergence, rule: Rule, moved: Array, origin: Array) -> Array:
    """Apply the lower bound. It never lifts an entry above `origin`, which could raise the loss."""
    xp = divergence.backend.xp
    return xp.maximum(moved, xp.minimum(origin, rule.eps * xp.max(origin)))
