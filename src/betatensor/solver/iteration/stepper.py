"""Running the step on the backend, and reading the objective of the point that it set out from."""

import functools
import math

from ...backends import Array, Blocks
from ...backends.decisions import as_number, greater, is_finite, negated, select, unlikely
from ...layouts.base import Layout
from ...layouts.engines import Engine
from ..updates.multiplicative import evaluate
from ..updates.penalty import Penalty
from ..updates.rule import Rule
from ..updates.step import Memories, Step, StepScalars, step
from .acceptance import Point

_LEAST_SHARE_OF_ENERGY = 1e-4  # a smaller loss would lose its digits in the subtraction
_DAMPINGS = 4.0, 32.0, 1024.0, 2.0**16


class Stepper:
    def __init__(
        self, engine: Engine, data: Layout, rule: Rule, energy: Array | None = None
    ) -> None:
        self.engine, self.data, self.rule, self.energy = engine, data, rule, energy
        self._backend = engine.backend
        self._step, self._evaluate = engine.compile(step), engine.compile(evaluate)
        self._penalty = engine.compile(Penalty.total)

    @functools.cached_property
    def multiplicative(self) -> "Stepper":
        """For plain steps that cannot go uphill."""
        rule = self.rule._replace(method="jcomm", extrapolation="none")
        return Stepper(self.engine, self.data, rule)

    def downhill(self, best: Point) -> Blocks:
        """A next point that is no higher, for when Newton's own has failed."""
        if not self.rule.constraints:
            return self.multiplicative.take(best.blocks, best.blocks, 0.0).safe
        # For squares the quadratic lies above the loss, so only rounding can have failed it.
        for damping in () if self.data.divergence.is_squares else _DAMPINGS:
            damped = Stepper(self.engine, self.data, self.rule._replace(damping=damping))
            point = damped.take(best.blocks, best.blocks, 0.0).safe
            if self.measured(point, None).objective <= best.objective:
                return point
        return best.blocks

    def find_energy(self, start: Blocks) -> None:
        """HALS's shortcut to the loss needs digits to spare, and a second compilation."""
        backend, rule = self._backend, self.rule
        has_shortcut = rule.method == "hals" and rule.free and not backend.compiles
        if has_shortcut and backend.precision == "float64":
            zeros = tuple(map(backend.xp.zeros_like, start))
            self.energy = backend.floats(float(self._evaluate(self.data, zeros)))

    def take(
        self, point: Blocks, memories: Memories, momentum: float, early_floor: float = 0.0
    ) -> Step:
        backend, rule = self._backend, self.rule
        # Compiled code takes zeros too, so that one compilation serves every step.
        is_pushed = backend.records or rule.relaxes or momentum
        has_momentum = rule.extrapolation != "none" and is_pushed
        has_floor = rule.has_early_floor and (backend.records or early_floor)
        scalars = StepScalars(
            backend.floats(momentum) if has_momentum else None,
            backend.floats(early_floor) if has_floor else None,
            self.energy,
        )
        return self._step(self.data, rule, point, memories, scalars)

    def measured(self, point: Blocks, taken: Step | None) -> Point:
        """The step that was `taken` from `point` has its loss. Without one, it costs a pass."""
        loss = self._loss(point, taken)
        objective = loss = select(is_finite(loss), greater(loss, 0.0), math.inf)
        if self.rule.penalty is not None:
            objective = loss + as_number(self._penalty(self.rule.penalty, point))
        return Point(point, loss, objective)

    def _loss(self, point: Blocks, taken: Step | None) -> float:
        if taken is not None:
            loss = as_number(taken.loss)
            if self.energy is None:
                return loss
            if not unlikely(negated(loss >= _LEAST_SHARE_OF_ENERGY * as_number(self.energy))):
                return loss
            self.energy = None
        return float(self._evaluate(self.data, point))
