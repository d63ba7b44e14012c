"""A start, and the blocks that it stands for once it meets its data."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from ...inputs.source import Slices, Source
from ...model import Model
from ...settings import Settings
from ..blocks import HostBlocks, scaled_to_mean
from ..problem import Problem
from ..task import Task, rows_at
from .spectral import nndsvd_start

_LEAST_SHARE = 0.1  # of the data, for the drawn components


class Start(NamedTuple):
    """All that is random about one run. It is small, so that it can travel to a worker."""

    number: int
    kind: Literal["random", "nndsvd", "given"]
    blocks: HostBlocks  # random numbers, or the start itself if it is given
    slices: Slices | None = None  # of the data, if it sees only some
    redraw: Callable[[Source], Source] | None = None  # its own version of the cells

    def placed(self, problem: Problem, task: Task) -> tuple[Problem, Task, "Start"]:
        """On its own resample of the data, if it has one."""
        if not (self.slices or self.redraw):
            return problem, task, self
        slices = self.slices or {}
        dataset = problem.dataset.resampled(self.number, self.redraw or (lambda x: x.at(slices)))
        if not (dataset.survey.nonzeros if task.having("signed") else dataset.survey.positive):
            raise ValueError(
                "One resample of x has no positive cell, so there is nothing to fit. Drop the "
                "samples that are all zeros, or pass resample=None."
            )
        part = task.at(slices)
        return Problem.of(dataset, part.model), part, self.cut_to(task, slices)

    def cut_to(self, task: Task, slices: Slices) -> "Start":
        blocks = rows_at(task.model, self.blocks, slices) if self.blocks else []
        self.spend()
        return Start(self.number, self.kind, blocks)

    def spend(self) -> None:
        """Free its random numbers, since callers hold a start for as long as its run lasts."""
        if self.kind == "random":
            self.blocks.clear()

    def blocks_for(self, problem: Problem, task: Task) -> HostBlocks:
        if self.kind == "given":
            return self.blocks
        if self.kind == "nndsvd":
            return nndsvd_start(problem.dataset.source, task.model, problem.mean)
        if task.given is not None:
            return completed(task.model, task.given, self.blocks, problem.mean)
        return scaled_to_mean(task.model, self.blocks, range(len(self.blocks)), problem.mean)


def starts_for(task: Task, settings: Settings, rng: np.random.Generator) -> Iterator[Start]:
    """Each is drawn only when it is needed."""
    for number in range(settings.n_starts):
        if isinstance(settings.init, str):
            yield Start(number, "nndsvd", [])
        elif task.given is not None and not any(np.isnan(block).any() for block in task.given):
            yield Start(number, "given", task.given)
        else:
            yield Start(number, "random", [rng.random(n) + 0.01 for n in task.model.block_shapes])


def refuse_copies_of_a_start(settings: Settings) -> None:
    if settings.n_starts > 1 and settings.has_whole_start:
        raise ValueError(
            f"n_starts={settings.n_starts} draws random starts, so leave out init, or give only a "
            "part of the start, as in init={0: matrix}."
        )


def completed(model: Model, given: HostBlocks, drawn: HostBlocks, mean: float) -> HostBlocks:
    """Entries of `given` that are NaN come from `drawn`, at the scale of the data."""
    is_open = [np.isnan(block) for block in given]
    blocks = list(map(np.where, is_open, drawn, given))
    if model.kind != "cp":
        free = [k for k, mask in enumerate(is_open) if mask.any()]
        return scaled_to_mean(model, blocks, free, mean)

    open_columns = np.array([mask[0] for mask in is_open])  # blocks by components
    is_drawn = open_columns.any(axis=0)
    for block, columns in zip(blocks, open_columns, strict=True):
        if not columns.all() and (size := np.abs(block[:, ~columns]).mean()):
            block[:, columns] *= 2 * size  # so that no column is negligible beside the others
    # The components that are not given whole share equally what those leave of the data.
    sizes = np.prod([np.abs(block).mean(axis=0) for block in blocks], axis=0)
    left = max(mean - sizes[~is_drawn].sum(), _LEAST_SHARE * mean)
    growth = np.divide(left / is_drawn.sum(), sizes, out=np.ones_like(sizes), where=sizes > 0)
    # Blocks that are wholly drawn take the scale, if there are any.
    takers = open_columns.all(axis=1, keepdims=True)
    takers = open_columns & takers if takers.any() else open_columns
    shares = takers / np.maximum(takers.sum(axis=0), 1)
    return [block * growth**share for block, share in zip(blocks, shares, strict=True)]
