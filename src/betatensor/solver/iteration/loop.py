"""The iterates of one start."""

import math
import sys
import time
from typing import NamedTuple

from ...backends import Array, Blocks
from ...backends.base import Turn
from ...backends.decisions import Condition
from ...layouts.base import Layout
from ...layouts.engines import Engine
from ..updates.rule import Rule
from .acceptance import Point
from .descent import Descent
from .newton_descent import NewtonDescent, Opening
from .stepper import Stepper
from .stopping import Stop
from .switch import Switch

# Multiplicative steps before Newton's. A few find the scale of a start. Where its components are
# still alike, every factor could shrink one tenfold at once, so more must first tell them apart.
_SHORT_OPENING, _LONG_OPENING = 3, 10
_FIRST_GUESS = 0.004  # at the seconds of an iteration; a small fit then opens in one call
_FEWEST_TURNS = 8  # that repay a cycle's set-up
_RECENT = 4  # iterations over which a gain is taken, since single ones swing with the momentum


class Iterate(NamedTuple):
    number: int
    blocks: Blocks
    loss: float
    objective: float  # the loss and the penalty
    gain: float  # of the recent iterations, each as a share of the objective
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
    number: int = 0  # of the next iterate
    objectives: tuple[float, ...] = (math.inf,) * (_RECENT + 1)  # of the last few

    @property
    def gain(self) -> float:
        earlier, *_, latest = self.objectives
        return (earlier - latest) / (_RECENT * latest + sys.float_info.min)

    @property
    def is_paused(self) -> Condition:
        return (self.gain <= self.stop.pause) & (self.number > self.stop.fewest)


def _iteration(stepper: Stepper, state: _State) -> _State:
    descent = state.descent.advanced(stepper, state.stop, state.number)
    objectives = *state.objectives[1:], descent.best.objective
    return _State(descent, state.stop, state.number + 1, objectives)


def _turn(data: Layout, rule: Rule, energy: Array | None, state: _State) -> Turn:
    state = _iteration(Stepper(Engine(data.divergence.backend), data, rule, energy), state)
    best, is_last = state.descent.best, state.descent.converged | state.is_paused
    return Turn(state, is_last, (best.loss, best.objective))


class Loop:
    """The first iterate is the start. A discarded point repeats the iterate before it.

    With a finite `newton_price`, J-CoMM may hand over to Newton. A start `is_warm` if it comes
    from a fit.
    """

    def __init__(
        self, stepper: Stepper, start: Blocks, stop: Stop, newton_price: float, is_warm: bool
    ) -> None:
        data, rule = stepper.data, stepper.rule
        is_safe = is_warm or rule.moves_one_factor or data.divergence.is_squares
        self._opening = _SHORT_OPENING if is_safe else _LONG_OPENING
        self._method, self._switch = rule.method, None
        self._stepper = self._main = stepper
        self._cycle = stepper.engine.cycle(_turn)
        start = tuple(map(data.arranged, start))
        if stop.max_iter:
            stepper.find_energy(start)
        if rule.method == "newton":
            self._stepper, self._cycles_from = stepper.multiplicative, 0
            self._state = _State(Opening(Point(start, math.inf, math.inf), start), stop)
            if rule.constraints:
                self._turn_to_newton(is_switch=False)
        else:  # its first step changes the form of its state
            self._state, self._cycles_from = _State(Descent.of(data, rule, start), stop), 1
            if newton_price < math.inf:
                self._switch = Switch(newton_price, stop, at_a_stall=rule.model.kind == "tucker")
        self._began = self._resumed = time.perf_counter()
        self._seconds_each, self._turns_by_hand = _FIRST_GUESS, 1

    def advance(self, seconds: float, pause: float, fewest: int) -> tuple[Iterate, Records]:
        """Make one iterate or, where that is faster, those up to a `pause` within `seconds`.

        There is no pause before iterate number `fewest`.
        """
        stop = self._state.stop._replace(pause=pause, fewest=fewest)
        self._resumed = time.perf_counter()
        self._state, most = self._state._replace(stop=stop), stop.max_iter - self._state.number
        if self._switch:
            most = min(most, self._switch.trial_left)
        elif self._stepper is not self._main:
            most = min(most, self._opening - self._state.number)
        losses, objectives = self._iterated(int(min(most, seconds / self._seconds_each)))
        records = Records(losses, objectives, self._times(len(losses)))

        (descent, _, count, _), method, gain = self._state, self._method, self._state.gain
        turns = self._switch is not None and self._switch.is_due(objectives, descent.converged)
        if turns or (self._stepper is not self._main and count == self._opening):
            self._turn_to_newton(is_switch=turns)
        converged = descent.converged and not turns
        return Iterate(count - 1, *descent.best, gain, converged, method), records

    def tighten(self, share: float) -> None:
        """Go on after convergence, with this share of the tolerance."""
        descent, stop, *_ = self._state
        assert not isinstance(descent, Opening)
        stop = stop._replace(tol=share * stop.tol)
        self._state = self._state._replace(descent=descent.resumed(), stop=stop)

    def _iterated(self, most: int) -> list[list[float]]:
        """The losses and the objectives of the new iterates."""
        stepper = self._stepper
        if most > 1 and (first := self._state.number) >= self._cycles_from:
            settings = stepper.data, stepper.rule, stepper.energy
            self._state, figures = self._cycle(settings, self._state, most)
            count = self._state.number - first
            if count < most and not self._state.is_paused:
                # The next is one of the unlikely cases. Where those abound, cycles only cost time.
                self._turns_by_hand = 1 if count >= _FEWEST_TURNS else 2 * self._turns_by_hand
                self._cycles_from = self._state.number + self._turns_by_hand
            if count:
                return figures
        self._state = _iteration(stepper, self._state)
        best = self._state.descent.best
        return [[best.loss], [best.objective]]

    def _times(self, count: int) -> list[float]:
        """Iterations that ran together share their time equally."""
        self._seconds_each = each = max((time.perf_counter() - self._resumed) / count, 1e-9)
        return [self._resumed - self._began + k * each for k in range(count)]

    def _turn_to_newton(self, is_switch: bool) -> None:
        if is_switch:
            rule = self._main.rule._replace(method="newton", has_early_floor=False)
            self._main = Stepper(self._main.engine, self._main.data, rule)
        self._stepper, self._method, self._switch = self._main, "newton", None
        descent = NewtonDescent.after(self._state.descent, is_trial=is_switch)
        self._state, self._cycles_from = self._state._replace(descent=descent), 0
