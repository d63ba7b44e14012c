"""What the updates need beyond the array API, with defaults for eager libraries."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .placement import Array, Placement

Span = Any  # a stretch of one axis; only the backend that made it looks inside
WHOLE = slice(None)

# A visit returns pieces to join along their last axis, and terms to add up.
Visited = tuple[Sequence[Array], Sequence[Array]]
Visit = Callable[[Span], Visited]
State = TypeVar("State")


class Sweeps(NamedTuple):
    """Updates of a factor's columns in turn. Each matrix holds those columns as its rows."""

    # Of `xp`, a column, its Hessians' products with the factor, and its part of the last four.
    update: Callable[..., Array]
    rounds: int
    columns: Array
    hessians: Array
    linear: Array
    step_sizes: Array
    lowest: Array
    highest: Array  # one number


class Operations(Placement):
    @property
    def contractions(self) -> str:
        """The module that opt_einsum dispatches to."""
        return self.name

    def widen(self, array: Array) -> Array:
        return self.xp.astype(array, self.wide_dtype, copy=False)

    def compact(self, array: Array, shape: Sequence[int]) -> Array:
        """Reshape to row-major storage: opt_einsum returns transposed views, which are slow."""
        return self.xp.reshape(self.xp.reshape(array, (-1,)), tuple(shape))

    def spread(self, array: Array, like: Array) -> Array:
        """`array`, broadcast to the shape of `like` and stored in full."""
        if array.shape == like.shape:
            return array
        return self.compact(self.xp.broadcast_to(array, like.shape), like.shape)

    def window(self, array: Array, *spans: Span) -> Array:
        """The part of `array` under one span per axis."""
        return array[spans]

    def sweep(self, length: int, step: int, visit: Visit) -> Visited:
        """Visit `range(length)` in spans of `step`; join the pieces and add up the terms."""
        if length <= step:
            return visit(slice(0, length))
        spans = [slice(start, min(start + step, length)) for start in range(0, length, step)]
        pieces, terms = visit(spans[0])
        joined = [
            self.xp.empty((*piece.shape[:-1], length), dtype=piece.dtype, device=self.device)
            for piece in pieces
        ]

        def keep(span: slice, pieces: Sequence[Array]) -> None:
            for whole, piece in zip(joined, pieces, strict=True):
                whole[..., span] = piece

        def visit_all(share: Iterable[slice]) -> Sequence[Array]:
            totals = None
            for span in share:
                pieces, terms = visit(span)
                keep(span, pieces)
                totals = terms if totals is None else _add_into(totals, terms)
            return totals or ()

        keep(spans[0], pieces)
        for totals in self._share_out(visit_all, spans[1:]):
            terms = _add_into(terms, totals)
        return joined, terms

    def _share_out(
        self, work: Callable[[Iterable[slice]], Sequence[Array]], spans: Sequence[slice]
    ) -> list[Sequence[Array]]:
        return [work(spans)]

    def repeat(self, count: int, advance: Callable[[Any, State], State], state: State) -> State:
        """Call `advance` with each number below `count`, and with what it returned before."""
        for turn in range(count):
            state = advance(turn, state)
        return state

    def swept_columns(self, sweeps: Sweeps) -> Array:
        # The columns are then contiguous.
        columns, linear, lowest = (
            self.compact(matrix, matrix.shape)
            for matrix in (sweeps.columns, sweeps.linear, sweeps.lowest)
        )

        def update(r: Any, columns: Array) -> Array:
            curved = self.column_dots(sweeps.hessians[r, ...], columns)
            of_column = linear[r, :], sweeps.step_sizes[r, :], lowest[r, :]
            best = sweeps.update(self.xp, columns[r, :], curved, *of_column, sweeps.highest)
            return self.with_row(columns, r, best)

        def sweep(_: Any, columns: Array) -> Array:
            return self.repeat(columns.shape[0], update, columns)

        return self.repeat(sweeps.rounds, sweep, self.xp.asarray(columns, copy=True))

    def on_host(self, function: Callable[..., Any], *arrays: Array) -> Array:
        """A NumPy function of small arrays, in float64. Its result is like the first of them."""
        with np.errstate(all="ignore"):
            return self.floats(function(*(self.to_numpy(a).astype(np.float64) for a in arrays)))

    def with_row(self, matrix: Array, row: Any, values: Array) -> Array:
        """`matrix` with one row replaced. May overwrite it."""
        matrix[row, :] = values
        return matrix

    def matmul(self, a: Array, b: Array) -> Array:
        """A matrix product that makes or consumes a tile."""
        return a @ b

    def normal(self, array: Array) -> Array:
        """A promise that no entry is 0 or subnormal. Huge ones may then give any result."""
        return array

    def raise_to(self, base: Array, exponent: float) -> Array:
        """`base ** exponent`, overwriting `base`. A root or a division costs a fifth of a power."""
        if abs(exponent) not in (0.5, 1):
            base **= exponent
            return base
        # In the other order, XLA picks a reciprocal root that is eight times slower on a CPU.
        base = self._reciprocal(base) if exponent < 0 else base
        return self._root(base) if abs(exponent) == 0.5 else base

    def root_and_its_reciprocal(self, array: Array) -> tuple[Array, Array]:
        """Of normal numbers, which are overwritten."""
        reciprocal = self.raise_to(1.0 / array, 0.5)
        array *= reciprocal
        return array, reciprocal

    def x_log_x(self, x: Array) -> Array:
        """It is 0 at 0."""
        product = self.xp.log2(x + float(np.finfo(self.precision).tiny))  # faster than log
        product *= x
        product *= math.log(2)
        return product

    def _root(self, array: Array) -> Array:
        return self.xp.sqrt(array)

    def _reciprocal(self, array: Array) -> Array:
        return 1.0 / array

    def dot(self, a: Array, b: Array) -> Array:
        """The sum of `a * b` over all cells."""
        return self.xp.sum(a * b)

    def row_dots(self, a: Array, b: Array) -> Array:
        """The sum of `a * b` along each row. May overwrite `a`."""
        a *= b
        return a @ self.xp.ones(a.shape[1], dtype=a.dtype, device=self.device)

    def column_dots(self, a: Array, b: Array) -> Array:
        """The sum of `a * b` down each column. `a` may be one column that stands for them all."""
        return a[:, 0] @ b if a.shape[1] == 1 else self.xp.sum(a * b, axis=0)

    def zero_unless(self, keep: Array, array: Array) -> Array:
        """`array` where `keep` is true and 0 elsewhere, even over NaN."""
        return self.xp.where(keep, array, 0.0)

    def picked(self, array: Array, positions: tuple[int, ...], axis: int) -> Array:
        """The slices of `array` at some positions that are the same in every iteration."""
        return self.xp.take(array, _on_device(self, positions), axis=axis)

    def take_rows(self, table: Array, index: Array) -> Array:
        return self.xp.take(table, index, axis=0)

    def scatter_rows(
        self, length: int, index: Array, weights: Array, table: Array, source: Array | None
    ) -> Array:
        """Add `weights[z] * table[source[z]]` to row `index[z]` of `length` rows of zeros.

        Without `source`, row z of the table is meant.
        """
        raise NotImplementedError


@functools.lru_cache(maxsize=64)
def _on_device(backend: Placement, positions: tuple[int, ...]) -> Array:
    return backend.adopt(np.array(positions))


def _add_into(totals: Sequence[Array], terms: Sequence[Array]) -> list[Array]:
    sums = list(totals)
    for position, term in enumerate(terms):
        sums[position] += term
    return sums
