"""The chunks of a Dask array: their survey, and the layouts and unfoldings built from them."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array
import numpy as np

from ..inputs.containers import is_sharded
from ..inputs.source import Source
from ..inputs.survey import Survey
from ..layouts.base import Layout
from ..layouts.building import Plan
from ..layouts.engines import Engine
from ..model import costs
from ..model.cut import plan_cut
from ..problem.blocks import Floats
from ..sparse_tensor import SparseTensor
from . import worker
from .cluster import client_of, memory_of_workers, sent_once
from .layout import Box, ShardedData
from .tasks import Task, compute, summed, task

_MEMORY_SHARE = 0.5  # of the workers' limits; from 0.6 they spill to disk


class _FusedOnWorkers(Engine):
    """This process still makes the updates, in array operations."""

    is_fused = True


class ShardedSource:
    def __init__(self, source: Source, layout: str, threads: int | None, reused: bool) -> None:
        self._source, self._reused = source, reused
        # The workers run many tasks at once, so a task takes one thread unless told otherwise.
        self._threads = threads or 1
        self._resident = False
        self._boxes, self._chunks, self._inputs = _chunk_tasks(source)
        self._keep_chunks_if_they_fit()
        try:
            self._surveys = compute([task(worker.survey, c, layout=layout) for c in self._chunks])
        except ValueError:
            _check_all_weights(source.weights)
            raise
        corners = (tuple(span.start for span in box) for box in self._boxes)
        self.survey = Survey.merged(zip(corners, self._surveys, strict=True), source.shape)

    def _keep_chunks_if_they_fit(self) -> None:
        """If they do not, each pass reads them again."""
        if not self._resident and _fits_on_workers(self._source):
            self._resident = True
            self._chunks, self._inputs = dask.persist(*self._chunks, optimize_graph=False), ()

    def build(self, plan: Plan) -> tuple[Layout, Engine]:
        self._keep_chunks_if_they_fit()  # the cluster may have grown during the survey
        shapes = [tuple(span.stop - span.start for span in box) for box in self._boxes]
        largest = plan.model.resized(max(shapes, key=math.prod))
        # Every worker compiles for itself, and may be given just one of the chunks.
        nanoseconds = plan_cut(largest).cost(costs.ARRAYS) * math.sqrt(len(shapes))
        chosen = plan.with_best_engine(nanoseconds)
        cut, is_fused = plan_cut(largest, chosen.costs), chosen.engine.is_fused
        # A worker may lack what this process has, so it takes kernels wherever it can.
        plan = dataclasses.replace(plan, iterations=sys.maxsize if is_fused else 0)
        shards = [
            task(
                worker.build,
                chunk,
                survey=dataclasses.replace(survey, unobserved=None),
                plan=dataclasses.replace(plan, model=plan.model.resized(shape), cut=cut),
                resident=self._resident,
                threads=self._threads,
            )
            for chunk, survey, shape in zip(self._chunks, self._surveys, shapes, strict=True)
        ]
        if self._resident:
            shards = list(dask.persist(*shards, optimize_graph=False))
        if not self._reused:
            self._chunks = ()  # the workers can drop them now
        layout = ShardedData(
            plan.divergence,
            plan.model,
            self._boxes,
            shards,
            compute([task(worker.passes, shard, blocks=len(plan.model.terms)) for shard in shards]),
            self._threads,
            self._inputs,
        )
        return layout, (_FusedOnWorkers if is_fused else Engine)(plan.engine.backend)


class ShardedUnfolding:
    """As `inputs.fibres.Unfolding`, on chunks that hold whole fibres."""

    def __init__(self, source: Source, mode: int, mean: float) -> None:
        self._mode, self._mean, self.rows = mode, mean, source.shape[mode]
        chunks = {m: -1 if m == mode else "auto" for m in range(len(source.shape))}
        source = dataclasses.replace(source, values=source.values.rechunk(chunks))
        _, self._chunks, self._inputs = _chunk_tasks(source)

    def total(self, term: Callable[[Any], Floats], columns: int) -> Floats:
        settings = {"mode": self._mode, "mean": self._mean, "term": term, "columns": columns}
        terms = [task(worker.unfolded, chunk, **settings) for chunk in self._chunks]
        return summed(terms)["total"]


def _fits_on_workers(source: Source) -> bool:
    client = client_of(source.values)
    if client is None:
        return False
    # The size of sparse chunks is not known before they are read.
    needed = sum(a.nbytes for a in (source.values, source.mask, source.weights) if _is_dense(a))
    return needed <= _MEMORY_SHARE * memory_of_workers(client)


def _is_dense(array: Any) -> bool:
    return isinstance(array._meta if is_sharded(array) else array, np.ndarray)


def _check_all_weights(weights: Any) -> None:
    """A worker that refuses weights can name only the range in its own chunk."""
    if is_sharded(weights) and _is_dense(weights):
        # Dask's minimum fails on empty chunks.
        weights = weights.rechunk(tuple(tuple(filter(None, c)) for c in weights.chunks))
        extremes = np.array(dask.compute(weights.min(), weights.max()))
        Source.of(np.ones(2), cell_weights=extremes)


def _chunk_tasks(source: Source) -> tuple[list[Box], Sequence[Task], Sequence[Any]]:
    """The boxes, a task for the values, mask and weights in each, and the arrays behind them.

    The workers hold what was sent to them only as long as those arrays live.
    """
    x = source.values
    mask = _chunked_like(x, "mask", source.mask)
    weights = _chunked_like(x, "cell_weights", source.weights)
    inputs = [None if array is None else sent_once(array) for array in (x, mask, weights)]
    delayed: Any = [None if array is None else array.to_delayed() for array in inputs]
    grids = [np.broadcast_to(blocks, x.numblocks) for blocks in delayed]
    edges = [list(itertools.accumulate(lengths, initial=0)) for lengths in x.chunks]
    boxes, tasks = [], []
    for index in np.ndindex(*x.numblocks):
        box = tuple(slice(at[i], at[i + 1]) for at, i in zip(edges, index, strict=True))
        if all(span.stop > span.start for span in box):
            boxes.append(box)
            tasks.append(task(worker.chunk, *(grid[index] for grid in grids)))
    return boxes, tasks, inputs


def _chunked_like(x: Any, name: str, array: Any) -> Any:
    if array is None:
        return None
    if isinstance(array, SparseTensor):
        raise ValueError(f"{name} cannot be a SparseTensor for a Dask array. Make it dense.")
    chunks = tuple(c if n > 1 else (1,) for c, n in zip(x.chunks, array.shape, strict=True))
    return array.rechunk(chunks) if is_sharded(array) else dask.array.from_array(array, chunks)
