"""NumPy: tiles are shared out among threads, each with a single-threaded BLAS."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from threadpoolctl import ThreadpoolController

from . import skinny, team
from .allocator import reusing_memory
from .base import Array, Backend, Function

# Each operation on a tile takes the interpreter lock, so more threads would mostly queue for it.
_MOST_THREADS_BY_DEFAULT = 8


class NumpyBackend(Backend):
    name = "numpy"
    xp: ClassVar[Any] = np
    converts_by_tile = True

    @property
    def contractions(self) -> str:
        return skinny.__name__

    @property
    def shares_host_memory(self) -> bool:
        return True

    @classmethod
    def on(cls, precision: str, device: Any) -> Backend:
        if device not in (None, "cpu"):
            raise ValueError(
                f"device={device!r} is not possible with NumPy, which has only 'cpu'. "
                "Pass backend='torch' or backend='jax'."
            )
        return cls(precision)

    def tile_for(self, cells: int) -> int:
        if team.size() == 1:
            return self.tile_cells
        # Threads take the interpreter lock between operations, so they need longer ones.
        return min(4 * self.tile_cells, max(self.tile_cells, cells // 48))

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        with (
            reusing_memory(),
            _blas.single_threaded() as usual_threads,
            team.of(threads or min(usual_threads, _MOST_THREADS_BY_DEFAULT)),
        ):
            yield

    def compile(self, function: Function) -> Function:
        return _quietly(function)

    def _share_out(
        self, work: Callable[[Iterable[slice]], Sequence[Array]], spans: Sequence[slice]
    ) -> list[Sequence[Array]]:
        return team.share_out(_quietly(work), spans)

    def matmul(self, a: Array, b: Array) -> Array:
        return skinny.matmul(a, b)

    def compact(self, array: Array, shape: Sequence[int]) -> Array:
        return np.ascontiguousarray(array).reshape(shape)

    def widen(self, array: Array) -> Array:
        return array.astype(np.float64)

    def _root(self, array: Array) -> Array:
        return np.sqrt(array, out=array)

    def _reciprocal(self, array: Array) -> Array:
        return np.divide(1.0, array, out=array)

    def dot(self, a: Array, b: Array) -> Array:
        return np.vdot(a, b)

    def zero_unless(self, keep: Array, array: Array) -> Array:
        # np.where branches on every cell, and is several times slower on a scattered mask.
        bits = np.dtype(f"i{array.itemsize}")
        return (array.view(bits) * keep).view(array.dtype)

    def take_rows(self, table: Array, index: Array) -> Array:
        return table.take(index, axis=0)

    def scatter_rows(
        self, length: int, index: Array, weights: Array, table: Array, source: Array | None
    ) -> Array:
        shape = (length, len(table))
        if source is None:
            columns = np.arange(len(table) + 1, dtype=index.dtype)
            return scipy.sparse.csc_array((weights, index, columns), shape=shape) @ table
        product = scipy.sparse.coo_array((weights, (index, source)), shape=shape) @ table
        return np.reshape(product, (length, -1))


def _quietly(function: Function) -> Function:
    """Underflow is routine here, and the loop turns anything worse into an error."""
    return np.errstate(all="ignore")(function)


class _Blas:
    """BLAS's thread count is global, so overlapping fits share one limit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @functools.cached_property
    def _libraries(self) -> Any:
        return ThreadpoolController().select(user_api="blas")

    @contextmanager
    def single_threaded(self) -> Iterator[int]:
        """Limit BLAS to one thread, and yield the count that it had."""
        with self._lock:
            if not self._users:
                counts = [library["num_threads"] for library in self._libraries.info()]
                self._usual = min(counts, default=1)
                self._limit = self._libraries.limit(limits=1)
            self._users += 1
        try:
            yield self._usual
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


_blas = _Blas()
