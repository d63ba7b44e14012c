"""A whole fit: prepare the data once, run each start, and keep the best."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..backends import Backend, backend_class, to_numpy
from ..divergence import Divergence
from ..intake.labels import Labels
from ..intake.source import Source
from ..model import Model
from ..options import Settings
from .loop import Iterate, iterates
from .prepared import Prepared, fusing_for, prepare, surveyed
from .progress import progress_bar
from .rule import rule_for
from .start import HostBlocks, Start

_OVERFLOW = "The fit overflows at the scale of x. Divide x by a constant, or use dtype='float64'."


@dataclass
class Run:
    """The progress of one start. It is whole after each iterate, so it can be saved any time."""

    problem: Prepared
    start: Start
    records: list[tuple[float, float]] = field(default_factory=list)  # loss and seconds
    latest: Iterate | None = None
    stop_reason: str = "unfinished"

    @property
    def history(self) -> list[tuple[float, float]]:
        # An interrupt can fall between a record and its iterate.
        return self.records[: self.latest.number + 1] if self.latest else []

    @property
    def loss(self) -> float:
        return self.records[self.latest.number][0] if self.latest else math.inf

    @property
    def scaled_loss(self) -> float:
        """The loss in the solver's unit, where it cannot underflow."""
        return self.latest.loss if self.latest else math.inf

    def blocks(self) -> list[Any]:
        return self.start.restored(self.latest.blocks if self.latest else self.start.blocks)


@contextmanager
def opened(source: Source, model: Model, settings: Settings) -> Iterator[Prepared]:
    """Check and prepare the data, and hold the backend's session while it is in use."""
    backend = _backend_for(source, settings)
    fusing_for(settings).check(backend)
    data = surveyed(source, settings.layout, settings.threads)
    with backend.session(settings.threads):
        divergence = Divergence(settings.beta, backend)
        yield prepare(data, model, divergence, settings)


def _backend_for(source: Source, settings: Settings) -> Backend:
    home, device = source.home
    name = settings.backend or home
    if source.is_sharded and name != "numpy":
        raise ValueError(f"backend={name!r} is not possible with a Dask array. Leave it out.")
    if settings.device is not None or name != home:
        device = settings.device
    return backend_class(name).on(settings.dtype or source.precision, device)


def warn_of_empty_slices(problem: Prepared, labels: Labels | None, modes: Iterable[int]) -> None:
    empty, found = problem.survey.empty_slices(problem.model.shape), []
    for mode in sorted(empty.keys() & set(modes)):
        slices = empty[mode]
        shown = ", ".join(map(str, slices[:5])) + f" and {len(slices) - 5} more" * (len(slices) > 5)
        found.append(f"slice{'s' * (len(slices) > 1)} {shown} of mode {mode}")
        if labels:
            name, entries = list(labels.items())[mode]
            found[-1] += f" ({name}: {', '.join(map(str, entries[slices[:5]]))})"
    if found:
        message = f"No cell is observed in {'; '.join(found)}. Those rows stay at their start."
        warnings.warn(message, stacklevel=4)


def solve(
    problem: Prepared,
    settings: Settings,
    starts: Iterator[HostBlocks],
    free: Sequence[int],
    runs: list[Run],
    after_iterate: Callable[[], None] = lambda: None,
) -> None:
    """Append a run for each start to `runs`, which stay usable if the fit is interrupted."""
    backend = problem.layout.divergence.backend
    rule = rule_for(problem, settings, free)
    deadline = time.perf_counter() + (math.inf if settings.max_time is None else settings.max_time)
    for given in starts:
        run = Run(problem, Start.of(backend, given, free, problem.unit, rule.eps))
        runs.append(run)
        with progress_bar(settings, len(runs)) as show:
            for iterate in iterates(
                problem.layout, rule, run.start.blocks, settings.max_iter, settings.tol
            ):
                run.records.append((problem.true_loss(iterate.loss), iterate.seconds))
                run.latest = iterate
                if not math.isfinite(run.loss):
                    raise FloatingPointError(_OVERFLOW)
                after_iterate()
                show(iterate.number, run.loss)
                if reason := _reason_to_stop(run, iterate, settings, deadline):
                    run.stop_reason = reason
                    break
        if not all(np.isfinite(to_numpy(block)).all() for block in run.blocks()):
            raise FloatingPointError(_OVERFLOW)
        if run.stop_reason == "callback" or time.perf_counter() >= deadline:
            return


def _is_true(answer: Any) -> bool:
    """A callback may return something by accident, such as the count from a file's write."""
    is_boolean = isinstance(answer, bool) or str(getattr(answer, "dtype", "")).endswith("bool")
    return is_boolean and bool(answer)


def _reason_to_stop(run: Run, iterate: Iterate, settings: Settings, deadline: float) -> str | None:
    callback = settings.callback
    if iterate.number and callback and _is_true(callback(iterate.number, run.loss, run.blocks())):
        return "callback"
    if iterate.converged:
        return "tol"
    if iterate.number == settings.max_iter:
        return "max_iter"
    return "max_time" if iterate.number and time.perf_counter() >= deadline else None
