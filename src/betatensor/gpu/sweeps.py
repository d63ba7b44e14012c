"""All the sweeps over a factor's columns in one launch, and the backend that has this kernel."""

import functools
from collections.abc import Callable

import triton
import triton.language as tl
from triton.language import tensor

from ..backends import Array
from ..backends.operations import Sweeps
from . import source
from .checks import checked
from .graphs import GraphBackend

_MOST_ROWS, _ENTRIES_PER_WARP, _MOST_WARPS = 16, 128, 4  # of one program


class TritonBackend(GraphBackend):
    def swept_columns(self, sweeps: Sweeps) -> Array:
        arrays = super().swept_columns
        return checked("a factor's sweeps", _swept, arrays, sweeps, _trial, self.precision)


def _trial(sweeps: Sweeps, scale: float) -> Sweeps:
    """Near a row's minimum the steps are all rounding, so these few stay far from it."""
    linear, step_sizes = scale * sweeps.linear, scale * sweeps.step_sizes
    return sweeps._replace(linear=linear, step_sizes=step_sizes, rounds=2)


@functools.cache
def _traced(update: Callable[..., Array]) -> Callable[..., Array]:
    return functools.partial(update, source.SourceBackend.xp)


def _swept(sweeps: Sweeps) -> Array:
    columns, hessians = sweeps.columns, sweeps.hessians
    (rank, length), result = columns.shape, columns.new_empty(columns.shape)
    width = triton.next_power_of_2(rank)
    rows = max(1, min(_MOST_ROWS, _MOST_WARPS * _ENTRIES_PER_WARP // width))
    per_entry = columns, sweeps.linear, sweeps.step_sizes, sweeps.lowest
    source.launch(
        _kernel,
        (triton.cdiv(length, rows),),
        *((matrix, *matrix.expand(rank, length).stride()) for matrix in per_entry),
        (hessians, *hessians.expand(rank, rank, length).stride()),
        sweeps.highest,
        result,
        length,
        rank,
        sweeps.rounds * rank,
        UPDATE=source.generated(_traced(sweeps.update), [columns] * 6),
        ROWS=rows,
        WIDTH=width,
        num_warps=max(1, min(_MOST_WARPS, rows * width // _ENTRIES_PER_WARP)),
    )
    return result


@triton.jit
def _entries(matrix: tl.tuple, r: tensor, i: tensor, wanted: tensor) -> tensor:
    values, r_stride, i_stride = matrix
    return tl.load(values + r * r_stride + i * i_stride, wanted, 0.0)


@triton.jit(do_not_specialize=["length", "rank", "turns"])
def _kernel(
    columns: tl.tuple,
    linear: tl.tuple,
    step_sizes: tl.tuple,
    lowest: tl.tuple,
    hessians: tl.tuple,
    highest: tensor,
    result: tensor,
    length: tensor,
    rank: tensor,
    turns: tensor,
    UPDATE: tl.constexpr,
    ROWS: tl.constexpr,
    WIDTH: tl.constexpr,
) -> None:
    """One program keeps ROWS of the factor's rows in registers."""
    i = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[None, :]
    k = tl.arange(0, WIDTH).to(tl.int64)[:, None]
    inside = i < length
    wanted, top = (k < rank) & inside, tl.load(highest)
    curvatures, r_stride, k_stride, i_stride = hessians
    z = _entries(columns, k, i, wanted)
    for turn in range(turns):
        r = (turn % rank).to(tl.int64)
        hessian_row = _entries((curvatures + r * r_stride, k_stride, i_stride), k, i, wanted)
        best = UPDATE(
            z,
            tl.sum(hessian_row * z, 0, keep_dims=True),
            _entries(linear, r, i, inside),
            _entries(step_sizes, r, i, inside),
            _entries(lowest, r, i, inside),
            top,
        )
        z = tl.where(k == r, best, z)
    tl.store(result + k * length + i, z, wanted)
