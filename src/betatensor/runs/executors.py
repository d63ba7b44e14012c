"""Many fits to one set of data: on the call's threads, or on the workers of an executor."""

import concurrent.futures
import dataclasses
import functools
import math
import pickle
import tempfile
import threading
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from ..fit.from_run import fit_of
from ..fit.result import Fit
from ..inputs.copies import Copies
from ..inputs.source import Source
from ..layouts.engines import falling_back
from ..options import Settings, changed
from ..problem.dataset import Data
from ..problem.starts.start import Draw, Series, Task, run_all
from .progress import Progress
from .runner import Runner

_BATCHES_PER_WORKER = 4  # for one model: enough to share out evenly, and few enough to cost little
_USUAL_WORKERS = 8  # of an executor that does not tell


class Outcome(NamedTuple):
    fit: Fit
    scaled_objective: float  # in the solver's unit, where it cannot underflow


class Fitter(Protocol):
    def __call__(self, *series: Series) -> list[list[Outcome]]:
        """For each series, in the order drawn. They must be equally long, and only one can race.

        Outside a race, max_time and the callback end only one start.
        """


def check_executor(executor: Any, source: Source, settings: Settings) -> None:
    if executor is None:
        return
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "Pass a process pool, or Dask's client.get_executor()."
        )
    if source.is_sharded:
        raise ValueError("x is a Dask array, whose fits already use workers. Leave executor out.")
    if settings.callback:
        raise ValueError("A callback cannot run on an executor's workers. Leave one of them out.")


@contextmanager
def fitter_for(data: Data, executor: Any, progress: Progress) -> Iterator[Fitter]:
    if executor is None:
        yield functools.partial(_fits, data, progress)
        return
    with ExitStack() as cleanup:
        yield _Dispatcher(data, executor, progress, cleanup)


def _fits(data: Data, progress: Progress, *series: Series) -> list[list[Outcome]]:
    runner = Runner(data.settings, progress, is_one_fit=data.settings.race)
    with ExitStack() as sessions:
        problems = [sessions.enter_context(data.opened(own.task.model)) for own in series]
        run_all(runner, data, problems, *series)
        return [
            [
                Outcome(fit_of(run, data.settings, task, data.source.axes), run.scaled_objective)
                for run in runner.runs[first :: len(series)]
            ]
            for first, (task, _) in enumerate(series)
        ]


class _Dispatcher:
    """An executor cannot address one worker, so tasks do not carry the data.

    Dask spreads it by itself. Other workers each read it once from a file; only one that cannot
    see that file is sent the data with its tasks.
    """

    def __init__(self, data: Data, executor: Any, progress: Progress, cleanup: ExitStack) -> None:
        self._executor, self._progress, self._race = executor, progress, data.settings.race
        self._batches = _BATCHES_PER_WORKER * getattr(executor, "_max_workers", _USUAL_WORKERS)
        self._token, (name, device) = uuid.uuid4().hex, data.source.home
        home = name, None if name == "jax" else device  # its devices cannot be pickled
        source = dataclasses.replace(data.source.on_host(), home=home, copies=Copies())
        self._contents = _Contents(source, changed(data.settings, threads=1, seed=None))
        cleanup.callback(_on_this_worker.pop, self._token, None)  # a thread pool's copy
        if client := getattr(executor, "_client", None):
            (self._parcel,) = client.scatter([self._contents], broadcast=True, hash=False)
        else:
            self._parcel = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), self._token)
            with self._parcel.open("wb") as file:
                pickle.dump(self._contents, file, pickle.HIGHEST_PROTOCOL)

    def __call__(self, *series: Series) -> list[list[Outcome]]:
        batches = [batch for own in series for batch in self._batches_of(*own)]
        outcomes = self._outcomes(batches)
        count = len(outcomes) // len(series)
        return [outcomes[first : first + count] for first in range(0, len(outcomes), count)]

    def _batches_of(self, task: Task, draws: Iterable[Draw]) -> Iterator["_Batch"]:
        listed = list(draws)
        size = len(listed) if self._race else math.ceil(len(listed) / self._batches)
        for first in range(0, len(listed), size):
            yield _Batch(self._token, task, listed[first : first + size])

    def _outcomes(self, batches: list["_Batch"]) -> list[Outcome]:
        pending, found = dict[Any, int](), dict[int, list[Outcome]]()

        def submit(number: int, parcel: Any) -> None:
            pending[self._executor.submit(_on_worker, batches[number], parcel)] = number

        try:
            for number in range(len(batches)):
                submit(number, self._parcel)
            while pending:
                done, _ = concurrent.futures.wait(pending, return_when="FIRST_COMPLETED")
                for future in done:
                    number = pending.pop(future)
                    if (outcomes := future.result()) is None:
                        submit(number, self._contents)
                        continue
                    found[number] = outcomes
                    for outcome in outcomes:
                        self._progress.note_fit(outcome.fit.loss)
        finally:
            for future in pending:
                future.cancel()
        return [outcome for number in sorted(found) for outcome in found[number]]


# These two are no tuples, or Dask would search them for tasks.
@dataclasses.dataclass(frozen=True)
class _Contents:
    source: Source
    settings: Settings


@dataclasses.dataclass(frozen=True)
class _Batch:
    token: str
    task: Task
    draws: list[Draw]


_on_this_worker: dict[str, Data] = {}  # of the latest call alone
_receiving = threading.Lock()


@falling_back
def _on_worker(batch: _Batch, parcel: Path | _Contents) -> list[Outcome] | None:
    """None if the data is out of this worker's reach."""
    with _receiving:
        if (data := _on_this_worker.get(batch.token)) is None:
            if isinstance(parcel, Path) and not parcel.is_file():
                return None
            contents = pickle.loads(parcel.read_bytes()) if isinstance(parcel, Path) else parcel
            _on_this_worker.clear()
            data = _on_this_worker[batch.token] = Data(
                contents.source, contents.settings, reused=True
            )
    return _fits(data, Progress(), Series(batch.task, batch.draws))[0]
