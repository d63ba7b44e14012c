"""One start on its way through the solver, and what is left of it at the end."""

import math
from typing import NamedTuple

import numpy as np

from ..backends import Array, to_numpy
from ..layouts.engines import Engine
from ..model import Model
from ..problem.blocks import Floats, HostBlocks
from ..problem.problem import Problem
from ..problem.rules import rule_for
from ..problem.scaling import Scaling
from ..problem.task import Task
from ..settings import Settings
from ..solver.iteration.loop import Iterate, Loop, Records
from ..solver.iteration.stepper import Stepper
from ..solver.iteration.stopping import Stop

UNFINISHED = "unfinished"
OVERFLOW = "The fit overflows at the scale of x. Divide x by a constant, or use dtype='float64'."


class Outcome(NamedTuple):
    """A run's blocks and history at the user's scale. It holds no data, and can be pickled."""

    standing: tuple[float, int]  # the objective, in a unit where it cannot underflow; the number
    model: Model
    blocks: list[Array]
    losses: Floats
    objectives: Floats
    seconds: Floats
    method: str
    stop_reason: str
    n_observed: int
    is_fused: bool

    @property
    def number(self) -> int:
        return self.standing[1]

    @property
    def loss(self) -> float:
        return float(self.losses[-1])


class Run:
    """It is whole after each iterate, so any thread can take its outcome at any time."""

    latest: Iterate

    def __init__(
        self,
        problem: Problem,
        task: Task,
        settings: Settings,
        start: HostBlocks,
        number: int = 0,
        is_warm: bool = True,
    ) -> None:
        self.problem, self.task, self.settings, self.number = problem, task, settings, number
        self.stop_reason, self.gain, self._records = UNFINISHED, math.inf, Records([], [], [])
        self._scaling = Scaling(problem, task)
        rule, newton_price = rule_for(problem, task, settings)
        blocks = self._scaling.for_the_solver(start, rule.eps)
        rule = rule._replace(penalty=self._scaling.penalty, fixed=self._scaling.fixed)
        self._removed_below = 100 * rule.eps  # a block that a penalty has pressed to its bound
        stop = Stop(settings.max_iter, settings.tol, problem.negligible_loss)
        # Its passes stay as they are, but a step that visits the host cannot be recorded.
        is_recordable = not any(map(rule.needs_the_host, task.free))
        engine = problem.engine if is_recordable else Engine(problem.engine.backend)
        self._loop = Loop(
            Stepper(engine, problem.layout, rule), blocks, stop, newton_price, is_warm
        )

    def advance(self, seconds: float, pause: float, fewest: int) -> int:
        """Make one iterate, or as many as `Loop.advance` can. Return their number."""
        iterate, records = self._loop.advance(seconds, pause, fewest)
        if not math.isfinite(self.problem.true_loss(iterate.objective)):
            raise FloatingPointError(OVERFLOW)
        for kept, more in zip(self._records, records, strict=True):
            kept += more
        self.latest, self.gain = iterate, iterate.gain
        return len(records.losses)

    def is_paused(self, pause: float, fewest: int) -> bool:
        return bool(self._records.losses) and self.gain <= pause and self.latest.number >= fewest

    def tighten(self, share: float) -> None:
        self._loop.tighten(share)
        self.stop_reason = UNFINISHED

    @property
    def standing(self) -> tuple[float, int]:
        """Perfect fits differ only by rounding, so among those the number decides."""
        return max(self.latest.objective, self.problem.negligible_loss), self.number

    @property
    def loss(self) -> float:
        return self.problem.true_loss(self.latest.loss)

    def blocks(self) -> list[Array]:
        """At the user's scale, and stored as the passes prefer them."""
        restored = self._scaling.for_the_user(self.latest.blocks)
        return list(map(self.problem.engine.backend.handed_back, restored))

    @np.errstate(all="ignore")
    def outcome(self) -> Outcome:
        problem, backend, latest = self.problem, self.problem.engine.backend, self.latest
        blocks = self._scaling.for_the_user(latest.blocks)
        if not all(np.isfinite(to_numpy(block)).all() for block in blocks):
            raise FloatingPointError(OVERFLOW)
        for k, strengths in enumerate(self.task.strengths):
            if strengths.any and abs(to_numpy(latest.blocks[k])).max() <= self._removed_below:
                blocks[k] = 0 * blocks[k]
        # An interrupt can leave more records than iterates.
        losses, objectives, seconds = (np.array(r[: latest.number + 1]) for r in self._records)
        return Outcome(
            standing=self.standing,
            model=problem.model,
            blocks=[backend.handed_back(backend.compact(block, block.shape)) for block in blocks],
            losses=problem.true_loss(losses),
            objectives=problem.true_loss(objectives),
            seconds=seconds,
            method=latest.method,
            stop_reason=self.stop_reason,
            n_observed=problem.survey.observed,
            is_fused=problem.engine.is_fused,
        )


def standing(run: Run | Outcome) -> tuple[float, int]:
    """To sort runs from the best to the worst."""
    return run.standing
