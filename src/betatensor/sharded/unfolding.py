"""A mode's unfolding of a Dask array, which each worker reads from its own chunks."""

import dataclasses
from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from ..inputs.source import Source
from . import worker
from .source import chunk_tasks
from .tasks import summed, task


class ShardedUnfolding:
    """As `intake.fibres.Unfolding`, on chunks that hold whole fibres."""

    def __init__(self, source: Source, mode: int, mean: float) -> None:
        self._mode, self._mean, self.rows = mode, mean, source.shape[mode]
        chunks = {m: -1 if m == mode else "auto" for m in range(len(source.shape))}
        self._chunks = chunk_tasks(
            dataclasses.replace(source, values=source.values.rechunk(chunks))
        )

    def total(self, term: Callable[[Any], NDArray[Any]], columns: int) -> NDArray[Any]:
        settings = {"mode": self._mode, "mean": self._mean, "term": term, "columns": columns}
        terms = [task(worker.unfolded, chunk, **settings) for chunk in self._chunks.tasks]
        return summed(terms)["total"]
