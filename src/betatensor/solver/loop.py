"""The iteration: it accepts or discards each point, and sees when the loss has settled."""

import enum
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from ..backends import Blocks
from ..layouts.base import Layout
from .extrapolation import Momentum
from .updates import Rule, evaluate, step


class Iterate(NamedTuple):
    number: int
    blocks: Blocks
    loss: float
    seconds: float  # when the blocks were ready; their loss comes with the next step
    converged: bool


class _Origin(enum.Enum):
    PLAIN = "a whole step without momentum: the only kind that can show convergence"
    PUSHED = "a step with momentum: its loss may have risen, and it stalls at each turning point"
    SAFE = "the start, or the fallback from a pushed point"


def iterates(
    data: Layout, rule: Rule, start: Blocks, max_iter: int, tol: float
) -> Iterator[Iterate]:
    """Yield the start and each iterate. A discarded point repeats the iterate before it."""
    backend = data.divergence.backend
    take_step, take_loss = backend.compile(step), backend.compile(evaluate)
    momentum, began, seconds = Momentum(), time.perf_counter(), 0.0
    point = previous = safe = best = tuple(map(data.arranged, start))
    best_loss, origin = math.inf, _Origin.SAFE

    for number in range(max_iter + 1):
        alpha = 0.0 if rule.extrapolation == "none" else momentum.advance()
        if number < max_iter:
            # Compiled code takes a weight of 0 too, so that one compilation serves every step.
            needs_weight = alpha or (backend.compiles and rule.extrapolation != "none")
            taken = take_step(
                data, rule, point, previous, backend.floats(alpha) if needs_weight else None
            )
        loss = float(taken.loss if number < max_iter else take_loss(data, point))

        accepted = math.isfinite(loss) and (loss <= best_loss or origin is not _Origin.PUSHED)
        if not accepted and origin is not _Origin.PUSHED:
            raise FloatingPointError(
                f"The loss is {loss} at iteration {number}. Try dtype='float64', a beta nearer "
                "to 1, or a start at the data's scale."
            )
        loss = max(loss, 0.0)
        stalled = tol > 0 and best_loss - loss <= tol * loss
        if accepted:
            best, best_loss = point, loss
        ready, seconds = seconds, time.perf_counter() - began
        yield Iterate(number, best, best_loss, ready, stalled and origin is _Origin.PLAIN)

        if number == max_iter:
            return
        safe = taken.safe if accepted else safe
        if origin is _Origin.PUSHED and (stalled or not accepted):
            point, previous, origin = safe, safe, _Origin.SAFE
            momentum.reset()
        else:
            point, previous = taken.proposal, taken.updated
            origin = _Origin.PUSHED if alpha else _Origin.PLAIN
