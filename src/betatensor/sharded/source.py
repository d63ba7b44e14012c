"""The chunks of a Dask array: their survey, and the layouts built from them."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import dask
import dask.array
import numpy as np

from ..extras import is_instance
from ..intake.source import Source, is_sharded
from ..intake.survey import Survey
from ..layouts.base import Layout
from ..layouts.building import Target
from ..layouts.fusing import Fusing
from ..model import costs
from ..model.cut import plan_cut
from ..sparse_tensor import SparseTensor
from . import worker
from .layout import Box, ShardedData
from .tasks import Task, compute, task

_MEMORY_SHARE = 0.5  # of the workers' limits; from 0.6 they spill to disk


class ShardedSource:
    def __init__(self, source: Source, layout: str, threads: int | None, reused: bool) -> None:
        self._reused = reused
        # The workers run many tasks at once, so a task takes one thread unless told otherwise.
        self._threads = threads or 1
        self.weighted = source.weights is not None
        self._resident = _fits_on_workers(source.values)
        self._boxes, self._chunks = chunk_tasks(source)
        if self._resident:
            self._chunks = dask.persist(*self._chunks, optimize_graph=False)
        self._surveys = compute([task(worker.survey, c, layout=layout) for c in self._chunks])
        corners = (tuple(span.start for span in box) for box in self._boxes)
        self.survey = Survey.merged(zip(corners, self._surveys, strict=True), source.shape)

    def build(self, target: Target) -> Layout:
        shapes = [tuple(span.stop - span.start for span in box) for box in self._boxes]
        largest = target.model.resized(max(shapes, key=math.prod))
        # Every worker compiles for itself, and may be given just one of the chunks.
        decided = target.decided(plan_cut(largest).cost(costs.ARRAYS) * math.sqrt(len(shapes)))
        cut = plan_cut(largest, decided.costs)
        if target.fusing.option is None and decided.fused:
            target = dataclasses.replace(target, fusing=Fusing.wherever_possible())
        else:
            target = decided
        shards = [
            task(
                worker.build,
                chunk,
                survey=dataclasses.replace(survey, unobserved=None),
                target=dataclasses.replace(target, model=target.model.resized(shape), cut=cut),
                resident=self._resident,
                threads=self._threads,
            )
            for chunk, survey, shape in zip(self._chunks, self._surveys, shapes, strict=True)
        ]
        if self._resident:
            shards = list(dask.persist(*shards, optimize_graph=False))
        if not self._reused:
            self._chunks = ()  # the workers can drop them now
        count = len(target.model.terms)
        passes = compute([task(worker.passes, shard, blocks=count) for shard in shards])
        return ShardedData(
            target.divergence,
            target.model,
            self._boxes,
            shards,
            list(zip(*passes, strict=True)),
            self._threads,
            decided.fused,
        )


def _fits_on_workers(array: Any) -> bool:
    """Whether to keep the chunks in memory. If not, each pass reads them again."""
    scheduler = dask.base.get_scheduler(collections=[array])
    client = getattr(scheduler, "__self__", None)
    if not is_instance(client, "distributed", "Client"):
        return False
    workers = client.scheduler_info(n_workers=-1)["workers"].values()  # type: ignore[union-attr]
    memory = sum(worker["memory_limit"] or math.inf for worker in workers)
    is_dense = isinstance(array._meta, np.ndarray)
    return not (is_dense and workers) or array.nbytes <= _MEMORY_SHARE * memory


def chunk_tasks(source: Source) -> tuple[list[Box], Sequence[Task]]:
    """Each chunk's box, and a task that gives its values, mask and weights."""
    x = source.values
    grids = [x.to_delayed()]
    for name, array in (("mask", source.mask), ("cell_weights", source.weights)):
        if isinstance(array, SparseTensor):
            raise ValueError(f"{name} cannot be a SparseTensor for a Dask array. Make it dense.")
        if array is not None:
            chunks = tuple(c if n > 1 else (1,) for c, n in zip(x.chunks, array.shape, strict=True))
            array = (
                array.rechunk(chunks) if is_sharded(array) else dask.array.from_array(array, chunks)
            )
            array = array.to_delayed()
        grids.append(np.broadcast_to(array, x.numblocks))
    edges = [list(itertools.accumulate(lengths, initial=0)) for lengths in x.chunks]
    boxes, tasks = [], []
    for index in np.ndindex(*x.numblocks):
        box = tuple(slice(at[i], at[i + 1]) for at, i in zip(edges, index, strict=True))
        if all(span.stop > span.start for span in box):
            boxes.append(box)
            tasks.append(task(worker.chunk, *(grid[index] for grid in grids)))
    return boxes, tasks
