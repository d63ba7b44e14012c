"""A pass over the chunks of a Dask array.

A pass leaves its products on the workers. They are contracted onto a block there, and the
results, each a slice of that block, are summed in a fixed order.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import dask
import numpy as np

from ..backends import Array, Blocks
from ..divergence import Divergence
from ..layouts.base import Products, Request
from ..model import Model
from ..model.contraction import Memo
from . import worker
from .tasks import Sums, Task, summed, task

Box = tuple[slice, ...]


class ShardedData(NamedTuple):
    divergence: Divergence
    model: Model
    boxes: Sequence[Box]
    shards: Sequence[Task]
    passes: Sequence[worker.Passes]  # of each shard
    threads: int
    inputs: Sequence[Array]  # kept alive for shards that are built again in each pass

    def arranged(self, block: Array) -> Array:
        return block

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        return tuple(of_shard[k, curved] for of_shard in self.passes)

    def make_pass(self, request: Request, memo: Memo) -> Products:
        tasks = []
        for shard, box in zip(self.shards, self.boxes, strict=True):
            reference, chi1, chi2 = self.sliced(box, *request[:3])
            local = request._replace(reference=reference, chi1=chi1, chi2=chi2)
            tasks.append(task(worker.make_pass, shard, request=local, threads=self.threads))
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
            losses = [task(worker.loss, products) for products in self._products]
            self._loss = summed(losses)["loss"]
        return self._loss

    def onto(self, k: int, chi1: Blocks, chi2: Blocks | None, memo: Memo) -> tuple[Array, Array]:
        sums, places = self._summed(worker.onto, k, [chi1] if chi2 is None else [chi1, chi2])
        both = np.empty((2, *self._data.model.block_shapes[k]), self._data.divergence.backend.dtype)
        for corner, place in places.items():
            both[0][place], both[1][place] = sums["numerator", corner], sums["denominator", corner]
        return both[0], both[1]

    def curvature(self, k: int, blocks: Blocks, memo: Memo) -> Array | None:
        sums, places = self._summed(worker.curvature, k, [blocks])
        if k == self._data.model.core_block:
            return sums.get(("curvature", *places))
        rows, rank = blocks[k].shape
        hessians = np.zeros((rank, rank, rows), blocks[k].dtype)
        for corner, place in places.items():
            hessians[..., place[0]] = sums.get(("curvature", corner), 0.0)
        return hessians

    def _summed(
        self, work: Callable[..., Sums], k: int, block_lists: list[Blocks]
    ) -> tuple[Sums, dict[Hashable, Box]]:
        """What `work` gives for each part of block `k`, and where each lies, by its corner."""
        data, tasks, places = self._data, [], dict[Hashable, Box]()
        for products, box in zip(self._products, data.boxes, strict=True):
            place = data.place(k, box)
            places[corner := tuple(span.start for span in place)] = place
            blocks = data.sliced(box, *block_lists)
            tasks.append(task(work, products, k=k, blocks=blocks, corner=corner))
        sums = summed(tasks)
        self._loss = sums.get("loss", self._loss)  # it comes along, to save a round trip
        return sums, places
