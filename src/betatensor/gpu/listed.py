"""A pass over listed cells onto one table, for a model that multiplies its tables' rows."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from triton.language import tensor

from ..backends import Array
from ..backends.torch_pieces import Pieces, sums_between
from . import source

WIDEST = 128  # of a table; beyond it, the kernel runs out of registers

_CELLS, _ENTRIES, _WARPS = 8, 1024, 4  # at once: of each piece, and of all a program's rows


class SortedCells(NamedTuple):
    """A copy of the cells in the order of one table's rows, so that no sum needs atomics."""

    x: Array
    weights: Array | None
    lookups: tuple[Array, ...]  # into the other tables
    rows: Array  # of each piece
    edges: Array
    firsts: Array

    @classmethod
    def of(
        cls, table: int, length: int, lookups: Sequence[Array], x: Array, weights: Array | None
    ) -> "SortedCells":
        order, edges, firsts = Pieces.of(lookups[table], length)
        others = tuple(lookup[order] for lookup in without(table, lookups))
        rows = torch.repeat_interleave(firsts.diff(), output_size=len(edges) - 1)
        weights = None if weights is None else weights[order]
        return cls(x[order], weights, others, rows, edges, firsts)


def without(table: int, arrays: Sequence[Array]) -> tuple[Array, ...]:
    return *arrays[:table], *arrays[table + 1 :]


def onto_table(
    formula: Callable[..., Any],
    with_loss: bool,
    table: int,
    cells: SortedCells,
    background: Array | None,
    model: Sequence[Array],
    partners: Sequence[Sequence[Array] | None],
) -> tuple[Array | None, Array | None, Array | None]:
    """The loss, and the products of P and Q with their partners among the other tables."""
    model = [side.contiguous() for side in model]
    others = [ts and tuple(t.contiguous() for t in without(table, ts)) for ts in partners]
    widths = [model[0].shape[1], *(tables[0].shape[1] if tables else 0 for tables in others)]
    padded = [min(triton.next_power_of_2(max(width, 1)), WIDEST) for width in widths]
    count, pieces = len(cells.rows), max(1, _ENTRIES // (_CELLS * max(*padded, 8)))
    programs, chunks = triton.cdiv(count, pieces), max(1, triton.cdiv(widths[2], WIDEST))
    sums = cells.x.new_empty((count, sum(widths[1:])))
    losses = cells.x.new_empty(programs, dtype=torch.float64) if with_loss else None
    source.launch(
        _kernel,
        (programs, chunks),
        *cells[:-1],
        background,
        model[table],
        without(table, model),
        *others,
        sums,
        losses,
        count,
        *widths,
        FORMULA=source.generated(formula, [model[0], cells.x, cells.weights, background]),
        PIECES=pieces,
        CELLS=_CELLS,
        RANK=padded[0],
        P_WIDTH=padded[1],
        Q_WIDTH=padded[2],
        num_warps=_WARPS,
    )
    onto_p, onto_q = (sums_between(cells.firsts, sums) if sums.numel() else sums).split(
        widths[1:], 1
    )
    loss = None if losses is None else losses.sum()
    return loss, onto_p if widths[1] else None, onto_q if widths[2] else None


@triton.jit
def _rows(table: tensor, rows: tensor, inside: tensor, k: tensor, width: tensor) -> tensor:
    places = table + rows.to(tl.int64)[:, None] * width + k[None, :]
    return tl.load(places, inside[:, None] & (k < width)[None, :], 0.0)


@triton.jit
def _times_rows(
    product: tensor,
    tables: tl.tuple,
    lookups: tl.tuple,
    z: tensor,
    inside: tensor,
    k: tensor,
    width: tensor,
) -> tensor:
    for g in tl.static_range(len(tables)):
        product = product * _rows(tables[g], tl.load(lookups[g] + z, inside, 0), inside, k, width)
    return product


@triton.jit
def _keep(
    sums: tensor,
    total: tensor,
    k: tensor,
    width: tensor,
    pieces: tensor,
    count: tensor,
    stride: tensor,
) -> None:
    by_piece = tl.reshape(total, (pieces.shape[0], total.shape[0] // pieces.shape[0], k.shape[0]))
    wanted = (pieces < count)[:, None] & (k < width)[None, :]
    tl.store(sums + pieces[:, None] * stride + k[None, :], tl.sum(by_piece, 1), wanted)


@triton.jit(do_not_specialize=["count"])
def _kernel(
    x: tensor,
    weights: tensor,
    lookups: tl.tuple,
    piece_rows: tensor,
    edges: tensor,
    background: tensor,
    table: tensor,
    other_tables: tl.tuple,
    p_partners: tl.tuple,
    q_partners: tl.tuple,
    sums: tensor,
    losses: tensor,
    count: tensor,
    rank: tensor,
    p_width: tensor,
    q_width: tensor,
    FORMULA: tl.constexpr,
    PIECES: tl.constexpr,
    CELLS: tl.constexpr,
    RANK: tl.constexpr,
    P_WIDTH: tl.constexpr,
    Q_WIDTH: tl.constexpr,
) -> None:
    """One program takes PIECES pieces, and CELLS cells of each at a time."""
    first, chunk = tl.program_id(0).to(tl.int64) * PIECES, tl.program_id(1)
    lanes, r = tl.arange(0, PIECES * CELLS), tl.arange(0, RANK)
    p_columns, q_columns = tl.arange(0, P_WIDTH), chunk * Q_WIDTH + tl.arange(0, Q_WIDTH)
    piece = first + lanes // CELLS
    exists = piece < count
    start = tl.load(edges + piece, exists, 0) + lanes % CELLS
    end = tl.load(edges + piece + 1, exists, 0)
    row = _rows(table, tl.load(piece_rows + piece, exists, 0), exists, r, rank)
    background_value = 0 if background is None else tl.load(background)
    onto_p = tl.zeros((PIECES * CELLS, P_WIDTH), sums.dtype.element_ty)
    onto_q = tl.zeros((PIECES * CELLS, Q_WIDTH), sums.dtype.element_ty)
    loss = tl.zeros((PIECES * CELLS,), tl.float64)

    for offset in range(0, tl.max(end - start).to(tl.int32), CELLS):
        z = start + offset
        inside = z < end
        y = tl.sum(_times_rows(row, other_tables, lookups, z, inside, r, rank), 1)
        p, q, terms = FORMULA(
            tl.where(inside, y, 1.0),  # P and Q must be finite where they meet padding
            tl.load(x + z, inside, 0.0),
            0 if weights is None else tl.load(weights + z, inside, 0.0),
            background_value,
        )
        if losses is not None:
            loss += tl.where(inside, terms, 0.0).to(tl.float64)
        if p_partners is not None:
            p = p.to(onto_p.dtype)[:, None]
            onto_p += _times_rows(p, p_partners, lookups, z, inside, p_columns, p_width)
        if q_partners is not None:
            q = q.to(onto_q.dtype)[:, None]
            onto_q += _times_rows(q, q_partners, lookups, z, inside, q_columns, q_width)

    pieces, stride = first + tl.arange(0, PIECES), p_width + q_width
    if q_partners is not None:
        _keep(sums + p_width, onto_q, q_columns, q_width, pieces, count, stride)
    if chunk == 0:
        if p_partners is not None:
            _keep(sums, onto_p, p_columns, p_width, pieces, count, stride)
        if losses is not None:
            tl.store(losses + tl.program_id(0), tl.sum(loss))
