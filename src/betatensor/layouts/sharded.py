"""A Dask array: each chunk is a local layout on a worker, and only blocks' worth of numbers move.

A pass leaves its products on the workers. They are contracted onto a block there, and the
results, each a slice of that block, are summed in a fixed order.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import dask
import dask.array
import numpy as np

from ..backends import Array, Blocks
from ..backends.numpy import NumpyBackend
from ..divergence import Divergence
from ..extras import is_instance
from ..intake.source import Source, is_sharded
from ..intake.survey import Survey
from ..model import Model
from ..model.contraction import Memo
from ..model.cut import plan_cut
from ..sparse_tensor import SparseTensor
from .base import Layout, Products, Request
from .building import Target
from .local import LocalData

Box = tuple[slice, ...]
Task = Any  # a dask.delayed value
Sums = dict[Hashable, Any]

_FAN_IN = 16
_MEMORY_SHARE = 0.5  # of the workers' limits; from 0.6 they spill to disk


class ShardedSource:
    def __init__(self, source: Source, layout: str, threads: int | None) -> None:
        # The workers run many tasks at once, so a task takes one thread unless told otherwise.
        self._threads = threads or 1
        self._resident = _fits_on_workers(source.values)
        self._boxes, self._chunks = _chunk_tasks(source)
        if self._resident:
            self._chunks = dask.persist(*self._chunks, optimize_graph=False)
        self._surveys = _compute([_task(_survey, c, layout=layout) for c in self._chunks])
        corners = (tuple(span.start for span in box) for box in self._boxes)
        self.survey = Survey.merged(zip(corners, self._surveys, strict=True), source.shape)

    def build(self, target: Target) -> Layout:
        shapes = [tuple(span.stop - span.start for span in box) for box in self._boxes]
        cut = plan_cut(target.model.resized(max(shapes, key=math.prod)))
        shards = [
            _task(
                _build,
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
        self._chunks = ()
        count = len(target.model.terms)
        passes = _compute([_task(_passes, shard, blocks=count) for shard in shards])
        return ShardedData(
            target.divergence,
            target.model,
            self._boxes,
            shards,
            list(zip(*passes, strict=True)),
            self._threads,
        )


class ShardedData(NamedTuple):
    divergence: Divergence
    model: Model
    boxes: Sequence[Box]
    shards: Sequence[Task]
    passes: Sequence[Hashable]
    threads: int

    def pass_of(self, k: int) -> Hashable:
        return self.passes[k]

    def make_pass(self, request: Request, memo: Memo) -> Products:
        tasks = []
        for shard, box in zip(self.shards, self.boxes, strict=True):
            reference, chi1, chi2 = self.sliced(box, *request[:3])
            local = request._replace(reference=reference, chi1=chi1, chi2=chi2)
            tasks.append(_task(_make_pass, shard, request=local, threads=self.threads))
        return _RemoteProducts(self, dask.persist(*tasks, optimize_graph=False), request.with_loss)

    def place(self, k: int, box: Box) -> Box:
        """The part of block `k` that the cells in `box` depend on."""
        spans = dict(zip(self.model.modes, box, strict=True))
        return tuple(spans.get(index, slice(None)) for index in self.model.terms[k])

    def sliced(self, box: Box, *block_lists: Blocks) -> list[Blocks]:
        """A block that several lists share stays one array, so that it is sent once."""
        parts = {
            (k, id(block)): block[self.place(k, box)]
            for blocks in block_lists
            for k, block in enumerate(blocks)
        }
        return [tuple(parts[k, id(b)] for k, b in enumerate(blocks)) for blocks in block_lists]


class _RemoteProducts:
    def __init__(self, data: ShardedData, products: Sequence[Task], with_loss: bool) -> None:
        self._data, self._products, self._with_loss = data, products, with_loss
        self._loss = None

    @property
    def loss(self) -> Array | None:
        if self._with_loss and self._loss is None:
            self._loss = _summed([_task(_loss, products) for products in self._products])["loss"]
        return self._loss

    def onto(self, k: int, chi1: Blocks, chi2: Blocks, memo: Memo) -> tuple[Array, Array]:
        data, tasks, places = self._data, [], {}
        for products, box in zip(self._products, data.boxes, strict=True):
            place = data.place(k, box)
            places[corner := tuple(span.start for span in place)] = place
            blocks = data.sliced(box, chi1, chi2)
            tasks.append(_task(_onto, products, k=k, blocks=blocks, corner=corner))
        sums = _summed(tasks)
        self._loss = sums.get("loss")  # it comes along, to save a round trip
        both = np.empty((2, *data.model.block_shapes[k]), data.divergence.backend.dtype)
        for corner, place in places.items():
            both[0][place], both[1][place] = sums["numerator", corner], sums["denominator", corner]
        return both[0], both[1]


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


def _chunk_tasks(source: Source) -> tuple[list[Box], Sequence[Task]]:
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
            tasks.append(_task(_chunk, *(grid[index] for grid in grids)))
    return boxes, tasks


def _task(function: Callable[..., Any], *inputs: Task, **constants: Any) -> Task:
    # Inside a partial, Dask neither searches nor hashes the constants.
    name = f"betatensor{function.__name__}"
    return dask.delayed(functools.partial(function, **constants), name=name, pure=False)(*inputs)


def _compute(tasks: Sequence[Task]) -> Sequence[Any]:
    return dask.compute(*tasks, optimize_graph=False)


def _summed(tasks: Sequence[Task]) -> Sums:
    """A tree of sums that the chunks' order fixes, whichever worker holds them or ends first."""
    while len(tasks) > 1:
        tasks = [_task(_add, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
    return _compute(tasks)[0]


# The rest runs on the workers.


@contextmanager
def _working(threads: int) -> Iterator[None]:
    with NumpyBackend("float64").session(threads), np.errstate(all="ignore"):
        yield


def _chunk(*arrays: Any) -> tuple[Any, ...]:
    return arrays


def _survey(chunk: tuple[Any, ...], layout: str) -> Survey:
    return LocalData(Source.of(*chunk), layout).survey


def _build(
    chunk: tuple[Any, ...], survey: Survey, target: Target, resident: bool, threads: int
) -> Layout:
    source = Source.of(*chunk)
    if target.layout == "auto" and not (resident or source.is_listed):
        # Listing a chunk's nonzeros for a single pass would cost more than it saves.
        target = dataclasses.replace(target, layout="dense")
    with _working(threads):
        return LocalData(source, target.layout, survey).build(target)


def _passes(shard: Layout, blocks: int) -> list[Hashable]:
    return [shard.pass_of(k) for k in range(blocks)]


def _make_pass(shard: Layout, request: Request, threads: int) -> Products:
    with _working(threads):
        return shard.make_pass(request, Memo())


def _loss(products: Products) -> Sums:
    return {} if products.loss is None else {"loss": products.loss}


def _onto(products: Products, k: int, blocks: list[Blocks], corner: Hashable) -> Sums:
    with _working(threads=1):
        numerator, denominator = products.onto(k, blocks[0], blocks[1], Memo())
    return {("numerator", corner): numerator, ("denominator", corner): denominator} | _loss(
        products
    )


def _add(*parts: Sums) -> Sums:
    total: Sums = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total
