"""What the engine needs beyond the array API, with defaults for eager libraries."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = Any
Blocks = tuple[Array, ...]
Span = Any  # a stretch of one axis; only the backend that made it looks inside
WHOLE = slice(None)
Modes = Sequence[int | None]  # for each axis of an array, the mode of the data that it runs along

# A visit returns pieces to join along their last axis, and terms to add up.
Visited = tuple[Sequence[Array], Sequence[Array]]
Visit = Callable[[Span], Visited]
State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

_LEAST_TILE, _LARGEST_TILE = 2**16, 2**25  # cells, on an accelerator
_BYTES_PER_TILE_CELL = 16 * 8  # a pass holds up to eight tiles, and should leave half the memory


class Turn(NamedTuple):
    """What a function in a cycle returns."""

    state: Any
    is_last: Any
    figures: tuple[float, float]


class Cycled(NamedTuple):
    state: Any
    figures: list[list[float]]  # each, for all the turns


Cycle = Callable[[Sequence[Any], Any, int], Cycled]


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


@dataclass(frozen=True)
class Backend:
    """An array library, with the precision and the device of one fit."""

    precision: str
    device: Any = None

    name: ClassVar[str]
    xp: ClassVar[Any]
    compiles: ClassVar[bool] = False  # whether it compiles passes by itself
    records: ClassVar[bool] = False  # whether `compile` records a function anew for each form
    replays: ClassVar[bool] = False  # whether those recordings run without the interpreter lock
    narrows_when_unpickled: ClassVar[bool] = False

    @classmethod
    def on(cls, precision: str, device: Any) -> "Backend":
        """The backend for a device as the user spelt it."""
        return cls(precision, device)

    def for_passes(self) -> "Backend":
        """The form of this backend that passes over data. Its results must be `handed_back`."""
        return self

    def handed_back(self, array: Array) -> Array:
        return array

    @staticmethod
    def device_of(array: Array) -> Any:
        return array.device

    @staticmethod
    def is_traced(array: Array) -> bool:
        """Whether it only stands for values, within one of its library's transformations."""
        return False

    @classmethod
    def refuse_traced(cls, array: Array) -> None:
        if cls.is_traced(array):
            raise TypeError(
                f"A fit decides from the values of its arrays, which {cls.name} hides within jit, "
                "vmap or grad, so call it outside them, in a plain loop if there are several."
            )

    @property
    def first_device(self) -> Any:
        """Its device, or the first of several."""
        return self.device

    @property
    def contractions(self) -> str:
        """The module that opt_einsum dispatches to."""
        return self.name

    @property
    def dtype(self) -> Any:
        return getattr(self.xp, self.precision)

    @property
    def wide_precision(self) -> str:
        """The precision in which losses are added up."""
        return "float64"

    @property
    def wide_dtype(self) -> Any:
        return getattr(self.xp, self.wide_precision)

    @property
    def shares_host_memory(self) -> bool:
        """Whether its arrays can be handed to kernels as they are, between eager operations."""
        return False

    @property
    def is_remote(self) -> bool:
        """Whether the host must copy its arrays to read them."""
        return False

    @property
    def is_torch_on_cuda(self) -> bool:
        return False

    @property
    def tile_cells(self) -> int:
        """How many cells to work on at once."""
        return self._remote_tile_cells if self.is_remote else self._cached_cells

    @property
    def _cached_cells(self) -> int:
        """A tile that stays in the CPU's cache."""
        return 3 * 2**15

    @functools.cached_property
    def _remote_tile_cells(self) -> int:
        """First asked for once the data is there. A power of two seldom changes between fits."""
        free = self._free_bytes()
        if free is None:
            return _LARGEST_TILE
        cells = min(max(free // _BYTES_PER_TILE_CELL, _LEAST_TILE), _LARGEST_TILE)
        return 1 << (cells.bit_length() - 1)

    def _free_bytes(self) -> int | None:
        """None if the device does not tell."""
        return None

    def tile_for(self, cells: int) -> int:
        """How many of a dense tensor's `cells` make one tile."""
        return self.tile_cells

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        """Hold the library's settings for a computation, and restore them afterwards."""
        yield

    def compile(self, function: Function) -> Function:
        """A fast form of a pure function of arrays, tuples and hashable settings."""
        return function

    def cycle(self, function: Callable[..., Turn]) -> Cycle:
        """A fast way to make several turns of `function(*settings, state)`, if there is one.

        It takes the settings, the state and the most turns. The function decides by `decisions`,
        and the cycle ends before a turn that would take a `unlikely` branch.
        """
        return lambda settings, state, most: Cycled(state, [])

    def allocate(self, shape: Sequence[int], dtype: Any, zeroed: bool) -> Array:
        """Room for a kernel to read or write."""
        raise NotImplementedError

    def launch(self, kind: Any, job: Any) -> Array:
        """Run a pass by its kernels, and return its total."""
        raise NotImplementedError

    def adopt(self, array: NDArray[Any]) -> Array:
        """A NumPy array on the device, in its own type, and shared where that is possible."""
        return self.xp.asarray(array, device=self.device)

    def can_hold(self, dtype: np.dtype[Any]) -> bool:
        return dtype.kind != "f" or dtype.itemsize <= np.dtype(self.wide_precision).itemsize

    def place(self, array: Array, like: Array | None = None) -> Array:
        """A NumPy array or one of this library's on the device, and divided as `like` is."""
        if isinstance(array, np.ndarray):
            return self.adopt(array)
        return self.xp.asarray(array, device=self.device)

    @staticmethod
    def strides(array: Array) -> Sequence[int] | None:
        """In any unit. None where every array is stored row by row."""
        return None

    @staticmethod
    def parts(array: Array) -> list[tuple[tuple[int, ...], Array]]:
        """The boxes of `array` that lie on different devices, each with its corner."""
        return [((0,) * array.ndim, array)]

    @staticmethod
    def part_on(array: Array, device: Any) -> Array:
        return array

    @staticmethod
    def part_shape(array: Array) -> tuple[int, ...] | None:
        """The shape of each device's box; None if one device has the array."""
        return None

    def on_each_part(
        self,
        visit: Callable[["Backend", list[Array]], list[Array]],
        division: Any,
        inputs: Sequence[tuple[Array, Modes]],
        outputs: Sequence[Modes],
    ) -> list[Array]:
        """Visit each device's boxes of `inputs`. Sum each output over the modes that it lacks."""
        raise NotImplementedError

    def division_of(self, array: Array) -> Any:
        """How `array` is divided among devices, for `on_each_part`."""
        raise NotImplementedError

    def floats(self, values: Any) -> Array:
        """A copy of host values on the device, in the working precision."""
        return self.adopt(np.array(values, dtype=self.precision, order="C"))

    @staticmethod
    def to_numpy(array: Array) -> NDArray[Any]:
        return np.asarray(array)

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

    def each(self, work: Callable[[int], State], items: Iterable[int]) -> list[State]:
        """The results of pieces of work that share nothing, and so may run at once."""
        return list(map(work, items))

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
def _on_device(backend: Backend, positions: tuple[int, ...]) -> Array:
    return backend.adopt(np.array(positions))


def _add_into(totals: Sequence[Array], terms: Sequence[Array]) -> list[Array]:
    sums = list(totals)
    for position, term in enumerate(terms):
        sums[position] += term
    return sums
