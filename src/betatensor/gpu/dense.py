"""A dense pass onto the rows of a matrix. The model, P and Q exist only in registers.

No kernel uses atomics, so every sum repeats exactly.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from triton.language import tensor

from ..backends import Array
from . import source

WIDEST = 64  # of a model's sides; beyond it, the kernel runs out of registers
LONGEST = 2**30  # of a side, whose places are 32-bit numbers

_ROWS, _COLUMNS, _WARPS, _STAGES = 64, 16, 4, 2  # a wider tile spills out of the registers
_PROGRAMS = 2048  # several for each multiprocessor of a large GPU, so that they all end together
_FEWEST_TILES = 4  # that repay a program's set-up


class Stream(NamedTuple):
    """A matrix that the formula reads. A lookup gives its row or column for each of the data's."""

    values: Array
    by_row: Array | None = None
    by_column: Array | None = None

    @property
    def transposed(self) -> "Stream":
        return Stream(self.values.mT, self.by_column, self.by_row)

    @property
    def strided(self) -> tuple[Any, ...]:
        lengths_and_strides = zip(self.values.shape, self.values.stride(), strict=True)
        return self.values, *(stride * (length > 1) for length, stride in lengths_and_strides)


def onto_rows(
    formula: Callable[..., Any],
    with_loss: bool,
    shape: tuple[int, int],
    streams: Sequence[Stream | None],
    scalars: Sequence[Array | None],
    model: tuple[Array, Array] | None,
    partners: Sequence[Array | None],
) -> tuple[Array | None, Array | None, Array | None]:
    """The loss, and the products of P and Q with their partners, which run along the columns."""
    rows, columns = shape
    left, right, *partners = (
        None if side is None else side.contiguous()
        for side in (*(model or (None, None)), *partners)
    )
    like = next(side for side in (left, *partners) if side is not None)
    widths = [0 if side is None else len(side) for side in (left, *partners)]
    padded = [min(max(16, triton.next_power_of_2(width)), WIDEST) for width in widths]

    # A wider partner of Q, as Newton's pairs are, is shared among several programs.
    bands, chunks = triton.cdiv(rows, _ROWS), max(1, triton.cdiv(widths[2], WIDEST))
    all_tiles = triton.cdiv(columns, _COLUMNS)
    tiles = min(all_tiles, max(_FEWEST_TILES, triton.cdiv(all_tiles * bands * chunks, _PROGRAMS)))
    parts = triton.cdiv(all_tiles, tiles)
    sums = like.new_empty((parts, sum(widths[1:]), rows))
    losses = like.new_empty((parts, bands), dtype=torch.float64) if with_loss else None
    stored = [stream and stream.values for stream in streams]
    source.launch(
        _kernel,
        (bands, parts, chunks),
        *(stream and stream.strided for stream in streams),
        *(lookup for stream in streams[1:] for lookup in (stream or Stream(None))[1:]),
        *scalars,
        left,
        right,
        *partners,
        sums,
        losses,
        rows,
        columns,
        *widths,
        tiles,
        FORMULA=source.generated(formula, [left, *stored, *scalars]),
        ROWS=_ROWS,
        COLUMNS=_COLUMNS,
        RANK=padded[0],
        P_WIDTH=padded[1],
        Q_WIDTH=padded[2],
        num_warps=_WARPS,
        num_stages=_STAGES,
    )
    onto_p, onto_q = (sums[0] if parts == 1 else sums.sum(0)).split(widths[1:])
    loss = None if losses is None else losses.sum()
    return loss, onto_p if widths[1] else None, onto_q if widths[2] else None


@triton.jit
def _strip(side: tensor, k: tensor, width: tensor, at: tensor, length: tensor) -> tensor:
    """Rows `k` and columns `at` of a side, with zeros beyond its edges."""
    places = side + k.to(tl.int64)[:, None] * length + at[None, :]
    return tl.load(places, (k < width)[:, None] & (at < length)[None, :], 0.0)


@triton.jit
def _keep(
    sums: tensor, total: tensor, k: tensor, width: tensor, at: tensor, length: tensor
) -> None:
    places = sums + k.to(tl.int64)[None, :] * length + at[:, None]
    tl.store(places, total, (k < width)[None, :] & (at < length)[:, None])


@triton.jit
def _looked_up(lookup: tensor, at: tensor, length: tensor) -> tensor:
    return at if lookup is None else tl.load(lookup + at, at < length, 0)


@triton.jit
def _tile(matrix: tl.tuple, by_row: tensor, by_column: tensor, place: tl.tuple) -> tensor:
    values, row_stride, column_stride = matrix
    i, rows, j, columns = place
    values += _looked_up(by_row, i, rows).to(tl.int64)[:, None] * row_stride
    values += _looked_up(by_column, j, columns).to(tl.int64)[None, :] * column_stride
    return tl.load(values, (i < rows)[:, None] & (j < columns)[None, :], 0)


@triton.jit
def _product(a: tensor, b: tensor) -> tensor:
    """Tensor cores round float32 to ten bits, so three products of its halves make one."""
    return tl.dot(a, b, input_precision="tf32x3", out_dtype=a.dtype)


@triton.jit
def _contracted(tile: tensor, strip: tensor) -> tensor:
    if tile.dtype == tl.float64:
        # Triton 3.6 cannot compile a float64 product that it can trace to a narrow load.
        tile = tl.sum(tile[:, :, None], 2)
    return _product(tile, tl.trans(strip))


@triton.jit(do_not_specialize=["rank", "p_width", "q_width", "tiles"])
def _kernel(
    x: tl.tuple,
    mask: tl.tuple,
    weights: tl.tuple,
    mask_by_row: tensor,
    mask_by_column: tensor,
    weight_by_row: tensor,
    weight_by_column: tensor,
    unit: tensor,
    floor: tensor,
    left: tensor,
    right: tensor,
    p_partner: tensor,
    q_partner: tensor,
    sums: tensor,
    losses: tensor,
    rows: tensor,
    columns: tensor,
    rank: tensor,
    p_width: tensor,
    q_width: tensor,
    tiles: tensor,
    FORMULA: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    RANK: tl.constexpr,
    P_WIDTH: tl.constexpr,
    Q_WIDTH: tl.constexpr,
) -> None:
    """One program keeps a band of ROWS rows, and walks along some tiles of it."""
    band, part, chunk = tl.program_id(0), tl.program_id(1), tl.program_id(2)
    i, r = band * ROWS + tl.arange(0, ROWS), tl.arange(0, RANK)
    p_rows, q_rows = tl.arange(0, P_WIDTH), chunk * Q_WIDTH + tl.arange(0, Q_WIDTH)
    if left is not None:
        left_band = tl.trans(_strip(left, r, rank, i, rows))
    unit_value = 0 if unit is None else tl.load(unit)
    floor_value = 0 if floor is None else tl.load(floor)
    onto_p = tl.zeros((ROWS, P_WIDTH), sums.dtype.element_ty)
    onto_q = tl.zeros((ROWS, Q_WIDTH), sums.dtype.element_ty)
    loss = tl.zeros((ROWS,), tl.float64)

    for tile in range(tiles):
        j = (part * tiles + tile) * COLUMNS + tl.arange(0, COLUMNS)
        place, inside, y = (i, rows, j, columns), (j < columns)[None, :], 0
        if left is not None:
            # P and Q must be finite where they meet their partners' padding.
            y = tl.where(inside, _product(left_band, _strip(right, r, rank, j, columns)), 1.0)
        p, q, terms = FORMULA(
            y,
            0 if x is None else _tile(x, None, None, place),
            0 if mask is None else _tile(mask, mask_by_row, mask_by_column, place) != 0,
            0 if weights is None else _tile(weights, weight_by_row, weight_by_column, place),
            unit_value,
            floor_value,
        )
        if losses is not None:
            loss += tl.sum(tl.where(inside, terms, 0.0), 1).to(tl.float64)
        if p_partner is not None:
            onto_p += _contracted(p, _strip(p_partner, p_rows, p_width, j, columns))
        if q_partner is not None:
            onto_q += _contracted(q, _strip(q_partner, q_rows, q_width, j, columns))

    sums += part.to(tl.int64) * (p_width + q_width) * rows
    if q_partner is not None:
        _keep(sums, onto_q, p_width + q_rows, p_width + q_width, i, rows)
    if chunk == 0:
        if p_partner is not None:
            _keep(sums, onto_p, p_rows, p_width, i, rows)
        if losses is not None:
            tl.store(losses + part * tl.num_programs(0) + band, tl.sum(tl.where(i < rows, loss, 0)))
