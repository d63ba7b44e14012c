"""NumPy: tiles are shared out among threads, each with a single-threaded BLAS."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import scipy  # it loads each part on first use, and `sparse` takes longer than all of NumPy

from ..threads import blas, pool
from ..threads.quota import within_quota
from .base import Backend, Function
from .placement import Array

# Each operation on a tile takes the interpreter lock, so more threads would mostly queue for it.
_MOST_THREADS_BY_DEFAULT = 8


class NumpyBackend(Backend):
    name = "numpy"
    xp: ClassVar[Any] = np

    @property
    def shares_host_memory(self) -> bool:
        return True

    @classmethod
    def on(cls, precision: str, device: Any) -> Self:
        if device not in (None, "cpu"):
            raise ValueError(
                f"device={device!r} is not possible with NumPy, which has only 'cpu'. "
                "Pass backend='torch' or backend='jax'."
            )
        return cls(precision)

    @staticmethod
    def device_of(array: Array) -> Any:
        return None

    @staticmethod
    def strides(array: Array) -> Sequence[int] | None:
        return array.strides

    def tile_for(self, cells: int) -> int:
        if pool.size() == 1:
            return self.tile_cells
        # Threads take the interpreter lock between operations, so they need longer ones.
        return min(4 * self.tile_cells, max(self.tile_cells, cells // 48))

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        with blas.single_threaded() as usual_threads:
            count = threads or within_quota(min(usual_threads, _MOST_THREADS_BY_DEFAULT))
            with pool.of(count, prepare_thread=blas.limit_this_thread):
                yield

    def jit(self, function: Function) -> Function:
        return _quietly(function)

    def _share_out(
        self, work: Callable[[Iterable[slice]], Sequence[Array]], spans: Sequence[slice]
    ) -> list[Sequence[Array]]:
        return pool.share_out(_quietly(work), spans)

    def matmul(self, a: Array, b: Array) -> Array:
        # With a small result, matmul keeps the interpreter lock and dot does not.
        return np.dot(a, b) if len(a) * b.shape[1] <= 512 else a @ b

    def compact(self, array: Array, shape: Sequence[int]) -> Array:
        return np.ascontiguousarray(array).reshape(shape)

    def widen(self, array: Array) -> Array:
        return array.astype(np.float64, copy=False)

    def _root(self, array: Array) -> Array:
        return np.sqrt(array, out=array)

    def _reciprocal(self, array: Array) -> Array:
        return np.divide(1.0, array, out=array)

    def dot(self, a: Array, b: Array) -> Array:
        return np.vdot(a, b)

    def column_dots(self, a: Array, b: Array) -> Array:
        return a[:, 0] @ b if a.shape[1] == 1 else np.einsum("ij,ij->j", a, b)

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
