"""`assign`: its arguments, and its samples in batches."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
import scipy

from ..checks import fits_in_memory, is_dict_of_blocks, real_number
from ..fit import Fit
from ..inputs.containers import is_sharded, plain
from ..inputs.survey import has_whole_numbers
from ..model import Model
from ..options import OPTIONS, Options, refuse
from ..problem.blocks import HOST, Floats
from ..problem.dataset import Dataset
from ..problem.decomposition import Block
from ..problem.preparation import prepare
from ..problem.problem import opened
from ..problem.task import Task
from ..problem.unreachable import reachable
from ..runs.progress import progress_bar
from ..runs.run import Run
from ..runs.runner import Runner
from ..settings import Settings
from ..sparse_tensor import SparseTensor
from .elimination import TRIALS, sparse_amounts
from .mixtures import BySample

ASSIGN_OPTIONS = (
    "beta", "alpha", "huber", "mask", "cell_weights", "floor", "backend", "device", "dtype",
    "seed", "threads", "progress",
)  # fmt: skip
_LEAST_GAIN_FOR_COUNTS = 4.0  # in log-likelihood
_ENTRIES_PER_BATCH = 2**21


def assign(
    x: Any, known: Mapping[Any, Any], *, min_explained: float = 0.01, **options: Unpack[Options]
) -> Fit:
    """Find which of many known components each sample holds, and how much of each.

    In the result, a component that a sample does not need is exactly 0 there. Read it with
    `Fit.amounts`. Each sample is fitted by itself, so no result depends on the other samples.

    Parameters
    ----------
    x
        The data, as for `cp`.
    known
        A dict like `init`, with a table for every mode except that of the samples, such as
        `{0: catalogue}`.
    min_explained
        A component stays in a sample only if it lowers that sample's loss by this share of its loss
        under the best constant. For counts at β = 1, it must also lower the loss by 4.
    **options
        `beta`, `alpha`, `huber`, `mask`, `cell_weights`, `floor`, `threads` and `progress`, as for
        a fit. `backend`, `device` and `dtype` apply to the result.
    """
    refuse(options, "assign", [name for name in OPTIONS if name not in ASSIGN_OPTIONS])
    if not 0 <= real_number("min_explained", min_explained) < 1:
        raise ValueError(f"min_explained must be at least 0 and below 1, not {min_explained!r}.")
    if not is_dict_of_blocks(known) or not known:
        raise TypeError("known must be a dict of tables by mode, such as {0: catalogue}.")
    rank = max(math.prod(Block.of("known", table).values.shape[1:]) for table in known.values())
    settings = Settings.of({**options, "init": known, "fixed": list(known), "max_iter": 0})
    dataset, (task,) = prepare(x, settings, lambda shape: [Model.cp(shape, rank)])
    if len(task.free) != 1 or task.fixed[task.free[0]].any() or task.given is None:
        raise ValueError(
            "known needs a table for every mode of x but that of the samples, each with the same "
            f"components. x has shape {task.model.shape}, and known has the modes {list(known)}."
        )
    dataset, blocks = reachable(dataset, task), list(task.given)
    with HOST.session(settings.threads):
        blocks[task.free[0]] = _amounts(dataset, task, float(min_explained))
    with opened(dataset, task.model) as problem:
        run = Run(problem, Task.to_judge(task.model), settings, blocks)
        outcome = Runner(settings).finished(run)._replace(method="newton", stop_reason="tol")
    return Fit._of(outcome, task, dataset)


def _amounts(dataset: Dataset, task: Task, share: float) -> Floats:
    settings, source, (mode,) = dataset.settings, dataset.source.on_host(), task.free
    design, count = _design(task), source.shape[mode]
    divergence = BySample(settings.beta, HOST, settings.alpha, settings.huber)
    has_counts = (settings.alpha, settings.beta) == (1, 1) and has_whole_numbers(source)
    least = _LEAST_GAIN_FOR_COUNTS * has_counts
    readers = [_reader(a, mode, source.shape) for a in (source.values, source.mask, source.weights)]
    size = max(1, _ENTRIES_PER_BATCH // (len(design) * max(design.shape)))
    amounts = np.empty((count, len(design)))
    with progress_bar(settings, math.ceil(count / size)) as progress:
        for rows in (slice(first, first + size) for first in range(0, count, size)):
            x, mask, weights = (read(rows) for read in readers)
            weights = np.where(np.isnan(x), 0.0, mask * weights)
            x = np.where(weights > 0, np.maximum(x, settings.floor or -np.inf), 0.0)
            amounts[rows] = sparse_amounts(divergence, design, x, weights, share, least)
            progress.note_fit(None)
    return amounts


def _design(task: Task) -> Floats:
    """A row for each component, with its value at each cell of a sample."""
    assert task.given is not None
    first, *others = (block.T for k, block in enumerate(task.given) if k not in task.free)
    cells = math.prod(table.shape[1] for table in (first, *others))
    remedy = "assign needs that for the known components. Use cp, with init and fixed."
    fits_in_memory((len(first), cells), 8 * 3 * TRIALS, remedy)
    for table in others:
        first = (first[:, :, None] * table[:, None]).reshape(len(first), -1)
    return np.ascontiguousarray(first)


def _reader(array: Any, mode: int, shape: tuple[int, ...]) -> Callable[[slice], Any]:
    """Of some samples, as the rows of a dense matrix. No array at all reads as 1."""
    cells = math.prod(shape) // shape[mode]
    if array is None:
        return lambda rows: 1.0
    if isinstance(array, SparseTensor):
        within = np.ravel_multi_index(np.delete(array.coords, mode, 1).T, np.delete(shape, mode))
        entries = array.values.astype(float), (array.coords[:, mode], within)
        matrix = scipy.sparse.csr_array(entries, shape=(shape[mode], cells))
        return lambda rows: matrix[rows].toarray()
    by_sample: Any = np.moveaxis(np.broadcast_to(array, shape), mode, 0)

    def read(rows: slice) -> Floats:
        part = plain("x", by_sample[rows].compute()) if is_sharded(array) else by_sample[rows]
        part = part.to_dense() if isinstance(part, SparseTensor) else part
        return part.reshape(-1, cells).astype(float)

    return read
