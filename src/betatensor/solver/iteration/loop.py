"""The iterates of one start."""

import math
import time
from typing import NamedTuple

from ...backends import Array, Blocks
from ...backends.base import Turn
from ...layouts.base import Layout
from ..updates.rule import Rule
from .acceptance import Point
from .descent import Descent
from .newton_descent import NewtonDescent, Opening
from .stepper import Stepper
from .stopping import Stop
from .switch import Switch

_STEPS_BEFORE_NEWTON = 3
_FIRST_GUESS = 0.01  # at the seconds of an iteration
_FEWEST_TURNS = 8  # that repay a cycle's set-up


class Iterate(NamedTuple):
    number: int
    blocks: Blocks
    loss: float
    objective: float  # the loss and the penalty
    converged: bool
    method: str


class Records(NamedTuple):
    """Of some iterates."""

    losses: list[float]
    objectives: list[float]
    seconds: list[float]  # when the blocks were ready; their loss comes with the next step


class _State(NamedTuple):
    descent: Opening | Descent | NewtonDescent
    stop: Stop
    number: int  # of the next iterate


def _iteration(stepper: Stepper, state: _State) -> _State:
    descent, stop, number = state
    return _State(descent.advanced(stepper, stop, number), stop, number + 1)


def _turn(data: Layout, rule: Rule, energy: Array | None, state: _State) -> Turn:
    state = _iteration(Stepper(data, rule, energy), state)
    best = state.descent.best
    return Turn(state, state.descent.converged, (best.loss, best.objective))


class Loop:
    """The first iterate is the start. A discarded point repeats the iterate before it."""

    def __init__(self, data: Layout, rule: Rule, start: Blocks, stop: Stop) -> None:
        self._stop, self._method, self._switch = stop, rule.method, None
        self._stepper = self._main = Stepper(data, rule)
        self._cycle = data.divergence.backend.cycle(_turn)
        start = tuple(map(data.arranged, start))
        if stop.max_iter:
            self._main.find_energy(start)
        if rule.method == "newton":
            self._stepper, self._cycles_from = self._main.multiplicative, 0
            self._state = _State(Opening(Point(start, math.inf, math.inf), start), stop, 0)
        else:  # its first step changes the form of its state
            self._state, self._cycles_from = _State(Descent.of(data, rule, start), stop, 0), 1
            if rule.newton_price < math.inf:
                is_tucker = rule.model.kind == "tucker"
                self._switch = Switch(rule.newton_price, stop, at_a_stall=is_tucker)
        self._began, self._seconds, self._seconds_each = time.perf_counter(), 0.0, _FIRST_GUESS
        self._pause = 1

    def advance(self, until: int, seconds: float) -> tuple[Iterate, Records]:
        """Make one iterate or, where that is faster, those up to `until` that fit in `seconds`."""
        most = min(until + 1, self._stop.max_iter) - self._state.number
        if self._switch:
            most = min(most, self._switch.trial_left)
        elif self._stepper is not self._main:
            most = min(most, _STEPS_BEFORE_NEWTON - self._state.number)
        losses, objectives = self._iterated(int(min(most, seconds / self._seconds_each)))
        records = Records(losses, objectives, self._times(len(losses)))

        (descent, _, count), method = self._state, self._method
        turns = self._switch is not None and self._switch.is_due(objectives, descent.converged)
        if turns or (self._stepper is not self._main and count == _STEPS_BEFORE_NEWTON):
            self._turn_to_newton(is_switch=turns)
        return Iterate(count - 1, *descent.best, descent.converged and not turns, method), records

    def _iterated(self, most: int) -> list[list[float]]:
        """The losses and the objectives of the new iterates."""
        stepper = self._stepper
        if most > 1 and (first := self._state.number) >= self._cycles_from:
            settings = stepper.data, stepper.rule, stepper.energy
            self._state, figures = self._cycle(settings, self._state, most)
            if (count := self._state.number - first) < most:
                # The next is one of the unlikely cases. Where those abound, cycles only cost time.
                self._pause = 1 if count >= _FEWEST_TURNS else 2 * self._pause
                self._cycles_from = self._state.number + self._pause
            if count:
                return figures
        self._state = _iteration(stepper, self._state)
        best = self._state.descent.best
        return [[best.loss], [best.objective]]

    def _times(self, count: int) -> list[float]:
        """Iterations that ran together share their time equally."""
        before, self._seconds = self._seconds, time.perf_counter() - self._began
        self._seconds_each = each = max((self._seconds - before) / count, 1e-9)
        return [before + k * each for k in range(count)]

    def _turn_to_newton(self, is_switch: bool) -> None:
        if is_switch:
            rule = self._main.rule._replace(method="newton", has_early_floor=False)
            self._main = Stepper(self._main.data, rule)
        self._stepper, self._method, self._switch = self._main, "newton", None
        descent = NewtonDescent.after(self._state.descent, is_trial=is_switch)
        self._state, self._cycles_from = _State(descent, self._stop, self._state.number), 0
