"""Running starts to their ends: one after another, side by side, or in a race."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from ..backends.pausing import paused
from ..model import Model
from ..options import Settings
from ..problem.dataset import Data
from ..problem.problem import Prepared
from ..problem.scaling import HostBlocks, Start
from ..problem.task import Unknowns
from ..solver.iteration.loop import Iterate, Loop
from ..solver.iteration.stopping import Stop
from ..solver.updates.rule import rule_for
from ..threads import pool
from ..threads.side_by_side import side_by_side
from .progress import Progress
from .run import OVERFLOW, UNFINISHED, Run

Item = TypeVar("Item")

_FIRST_CHECKPOINT = 25  # of a race
# Threads share a shorter iteration poorly. Up to the longer one, many starts fit in memory at once.
_SHORT_NANOSECONDS, _MODEST_NANOSECONDS = 3e6, 5e7
# The threads take turns with Python, so more of them would only queue for it.
_NANOSECONDS_PER_THREAD = 1e4
# Threads would share a longer iteration's passes, and that needs Python.
_UNSHARED_NANOSECONDS = 5e5
_SECONDS_UNWATCHED = 0.05


class Attempt(NamedTuple):
    problem: Prepared
    blocks: HostBlocks
    unknowns: Unknowns


class _Racer(NamedTuple):
    run: Run
    problem: Prepared
    course: Loop
    began: float


def solve_one(attempt: Attempt, settings: Settings, progress: Progress | None = None) -> Run:
    runner = Runner(settings, progress or Progress())
    runner.solve([lambda: attempt])
    return runner.runs[0]


def mean_loss(data: Data, model: Model, blocks: HostBlocks) -> float:
    """The divergence of `blocks` per observed cell. The settings of `data` allow no iteration."""
    with data.opened(model) as problem:
        run = solve_one(Attempt(problem, blocks, Unknowns(free=())), data.settings)
    return run.loss / run.n_observed


def starts_at_once(problem: Prepared, settings: Settings) -> int:
    """Only machine code runs beside Python, and a callback expects one start at a time."""
    if settings.callback or not problem.layout.divergence.backend.replays:
        return 1
    longest = _MODEST_NANOSECONDS if settings.n_starts >= 2 * pool.size() else _SHORT_NANOSECONDS
    if problem.nanoseconds > longest:
        return 1
    return min(
        settings.n_starts, pool.size(), 2 + int(problem.nanoseconds / _NANOSECONDS_PER_THREAD)
    )


@dataclass
class Runner:
    """Its `runs` stay usable if it is interrupted."""

    settings: Settings
    progress: Progress
    after_iterate: Callable[[], None] = lambda: None
    is_one_fit: bool = True  # or else max_time and the callback end only the start that they meet
    runs: list[Run] = field(default_factory=list)
    _began: float = field(default_factory=time.perf_counter)
    _halt: str = ""  # the reason that ends all the starts, once there is one

    def solve(self, attempts: Iterable[Callable[[], Attempt]], at_once: int = 1) -> None:
        """An attempt is set up on the thread that runs it."""
        settings, racers = self.settings, list[_Racer]()

        def begin(numbered: tuple[int, Callable[[], Attempt]]) -> None:
            racer = self._racer(numbered[0], numbered[1]())
            self.runs.append(racer.run)
            self._advance(racer, _FIRST_CHECKPOINT if settings.race else settings.max_iter)
            if settings.race:
                racers.append(racer)

        self._began = time.perf_counter()
        self._each(begin, enumerate(attempts), at_once)
        self._race(racers, at_once)
        self.runs.sort(key=lambda run: run.number)
        for run in self.runs:
            if run.stop_reason == UNFINISHED:
                run.stop_reason = self._halt

    def _each(self, work: Callable[[Item], None], items: Iterable[Item], at_once: int) -> None:
        def until_halted() -> Iterator[Item]:
            for item in items:
                yield item
                if self._halt:
                    return

        def abandon() -> None:
            self._halt = "interrupted"

        if at_once > 1:
            side_by_side(work, until_halted(), abandon, at_once)
        else:
            for item in until_halted():
                work(item)

    def _racer(self, number: int, attempt: Attempt) -> _Racer:
        (problem, blocks, unknowns), settings = attempt, self.settings
        rule = rule_for(problem, settings, unknowns.free)
        start = Start.of(problem, blocks, unknowns, rule.eps)
        stop = Stop(settings.max_iter, settings.tol, problem.negligible_loss)
        rule = rule._replace(penalty=start.penalty, movable=start.movable)
        course = Loop(problem.layout, rule, start.blocks, stop)
        observed, fused = problem.survey.observed, problem.layout.fused
        run = Run(number, start, problem.model, observed, fused, problem.true_loss)
        return _Racer(run, problem, course, self._began if self.is_one_fit else time.perf_counter())

    def _advance(self, racer: _Racer, until: int) -> None:
        """Go on to iteration `until`, unless the run ends first."""
        run = racer.run
        while run.stop_reason == UNFINISHED and not self._halt and run.count <= until:
            iterate, records = racer.course.advance(until, self._time_unwatched(racer))
            run.reach(iterate, records)
            if not math.isfinite(run.true_loss(iterate.objective)):
                raise FloatingPointError(OVERFLOW)
            self.after_iterate()
            if iterate.number:
                self.progress.note_iterations(len(records.losses), run.loss)
            if reason := self._reason_to_stop(racer, iterate):
                self._end(racer, reason)

    def _time_unwatched(self, racer: _Racer) -> float:
        """The seconds for which iterations may run on without a return to Python."""
        longest = _SHORT_NANOSECONDS if pool.size() == 1 else _UNSHARED_NANOSECONDS
        if self.settings.callback or racer.problem.nanoseconds > longest:
            return 0.0
        return min(_SECONDS_UNWATCHED, self._time_left(racer) / 2)

    def _race(self, racers: list[_Racer], at_once: int) -> None:
        """At each checkpoint the worse half drops out. Each is twice as far as the one before."""
        until = _FIRST_CHECKPOINT
        while not self._halt and any(racer.run.stop_reason == UNFINISHED for racer in racers):
            racers.sort(key=lambda racer: (racer.run.scaled_objective, racer.run.number))
            half = math.ceil(len(racers) / 2)
            for racer in racers[half:]:
                if racer.run.stop_reason == UNFINISHED:
                    self._end(racer, "race")
            del racers[half:]
            until *= 2
            self._each(functools.partial(self._advance, until=until), racers, at_once)

    def _end(self, racer: _Racer, reason: str) -> None:
        racer.run.stop_reason = reason
        self.progress.note_fit(racer.run.loss)
        if self.is_one_fit and reason == "callback":
            self._halt = reason
        elif self.is_one_fit and self._time_left(racer) <= 0:
            self._halt = "max_time"

    def _time_left(self, racer: _Racer) -> float:
        limit = self.settings.max_time
        return math.inf if limit is None else limit - (time.perf_counter() - racer.began)

    def _reason_to_stop(self, racer: _Racer, iterate: Iterate) -> str | None:
        number, callback = iterate.number, self.settings.callback
        if number and callback:
            blocks = racer.run.blocks()
            with paused():
                if _is_true(callback(number, racer.run.loss, blocks)):
                    return "callback"
        if iterate.converged:
            return "tol"
        if number == self.settings.max_iter:
            return "max_iter"
        return "max_time" if number and self._time_left(racer) <= 0 else None


def _is_true(answer: Any) -> bool:
    """A callback may return something by accident, such as the count from a file's write."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and bool(answer)
