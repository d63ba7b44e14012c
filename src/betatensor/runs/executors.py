"""Starts on the workers of an executor.

An executor cannot address one worker, so tasks do not carry the data. Dask spreads it by itself.
Other workers each read it once from a file; only one that cannot see that file is sent the data.
"""

import concurrent.futures
import dataclasses
import itertools
import math
import pickle
import tempfile
import threading
import time
import uuid
from collections.abc import Generator, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ..backends import to_numpy
from ..inputs.source import Copies, Source
from ..layouts.engines import falling_back
from ..problem.dataset import Dataset
from ..problem.starts.start import Start
from ..problem.task import Task
from ..settings import Settings
from .run import Outcome
from .runner import Runner
from .starts import outcomes_of

_BATCHES_PER_WORKER = 4  # for one model: enough to share out evenly, and few enough to cost little
_USUAL_WORKERS = 8  # of an executor that does not tell
_MOST_ENTRIES = 2**22  # in the starts of one batch
_SECONDS_PER_WAIT = 0.2  # on Windows, Ctrl-C does not end a wait


# These two are no tuples, or Dask would search them for tasks.
@dataclasses.dataclass(frozen=True)
class _Contents:
    source: Source
    settings: Settings


@dataclasses.dataclass(frozen=True)
class _Batch:
    token: str
    task: Task
    starts: list[Start]
    deadline: float | None  # by the wall clock, if all batches make one fit


class Dispatcher:
    def __init__(self, executor: Any, cleanup: ExitStack) -> None:
        is_client = hasattr(executor, "get_executor")
        self._executor = executor.get_executor(pure=False) if is_client else executor
        self._workers = getattr(executor, "_max_workers", _USUAL_WORKERS)
        self._cleanup = cleanup
        self._dataset: Dataset | None = None

    def outcomes_of(
        self, runner: Runner, dataset: Dataset, task: Task, starts: Iterable[Start]
    ) -> Generator[Outcome, None, None]:
        """Batches are drawn as workers need them. A race stays together on one worker."""
        settings, backend, waiting = runner.settings, dataset.backend, iter(starts)
        self._send(dataset)
        size = math.ceil(settings.n_starts / (_BATCHES_PER_WORKER * self._workers))
        size = min(size, _MOST_ENTRIES // task.model.entries)
        if settings.race or settings.searches:
            size = settings.n_starts
        deadline = None
        if runner.is_one_fit and settings.max_time is not None:
            deadline = time.time() + settings.max_time
        pending: dict[Any, _Batch] = {}

        def submit_more() -> None:
            while len(pending) < _BATCHES_PER_WORKER * self._workers:
                if not (drawn := list(itertools.islice(waiting, max(size, 1)))):
                    return
                batch = _Batch(self._token, task, drawn, deadline)
                pending[self._executor.submit(_on_worker, batch, self._parcel)] = batch

        try:
            submit_more()
            while pending:
                done, _ = concurrent.futures.wait(pending, _SECONDS_PER_WAIT, "FIRST_COMPLETED")
                for future in done:
                    batch = pending.pop(future)
                    if (outcomes := future.result()) is None:
                        pending[self._executor.submit(_on_worker, batch, self._contents)] = batch
                    for outcome in outcomes or ():
                        with backend.session():
                            blocks = [backend.handed_back(backend.adopt(b)) for b in outcome.blocks]
                        runner.progress.note_fit(outcome.loss)
                        yield outcome._replace(blocks=blocks)
                if deadline is None or time.time() < deadline:
                    submit_more()
        finally:
            for future in pending:
                future.cancel()

    def _send(self, dataset: Dataset) -> None:
        if dataset is self._dataset:
            return
        if dataset.source.is_sharded:
            raise ValueError(
                "x is a Dask array, whose fits already use workers. Leave executor out."
            )
        self._dataset, self._token, backend = dataset, uuid.uuid4().hex, dataset.backend
        source = dataclasses.replace(
            dataset.source.on_host(), home=("numpy", None), copies=Copies()
        )
        # The source, the tasks and the starts already say what these options mean.
        spent: Any = dict.fromkeys(["mask", "cell_weights", "init", "fixed", "seed", "executor"])
        settings = dataclasses.replace(
            dataset.settings,
            backend=backend.name,
            device=backend.portable_device,
            threads=1,
            **spent,
        )
        self._contents = _Contents(source, settings)
        self._cleanup.callback(_on_this_worker.pop, self._token, None)  # a thread pool's copy
        if client := getattr(self._executor, "_client", None):
            # Unlike scattered data, a task needs no worker yet, and outlives those that it has.
            self._parcel = client.submit(_identity, self._contents, pure=False)
            return
        self._parcel = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()), self._token)
        with self._parcel.open("wb") as file:
            pickle.dump(self._contents, file, pickle.HIGHEST_PROTOCOL)


_on_this_worker: dict[str, Dataset] = {}  # of the latest call alone
_receiving = threading.Lock()


def _identity(contents: _Contents) -> _Contents:
    return contents


@falling_back
def _on_worker(batch: _Batch, parcel: Path | _Contents) -> list[Outcome] | None:
    """With NumPy's blocks, which hold no file or device. None if the data is out of reach."""
    with _receiving:
        if (dataset := _on_this_worker.get(batch.token)) is None:
            if isinstance(parcel, Path) and not parcel.is_file():
                return None
            contents = pickle.loads(parcel.read_bytes()) if isinstance(parcel, Path) else parcel
            _on_this_worker.clear()
            dataset = Dataset(contents.source, contents.settings, reused=True)
            _on_this_worker[batch.token] = dataset
    settings = dataset.settings
    if batch.deadline is not None:
        settings = dataclasses.replace(settings, max_time=batch.deadline - time.time())
    runner = Runner(settings, is_one_fit=batch.deadline is not None)
    outcomes = outcomes_of(runner, dataset, batch.task, batch.starts)
    return [outcome._replace(blocks=list(map(to_numpy, outcome.blocks))) for outcome in outcomes]
