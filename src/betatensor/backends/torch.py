"""PyTorch, on any of its devices."""

import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Self

import array_api_compat.torch
import numpy as np
import torch
from numpy.typing import NDArray

from ..threads import pool
from .base import Backend
from .pausing import pausable
from .placement import Array
from .torch_pieces import Pieces, sums_between
from .torch_settings import full_precision, torch_threads

_ONE_AT_A_TIME = threading.RLock()  # two threads that use MPS at once can kill the process


class TorchBackend(Backend):
    name = "torch"
    xp: ClassVar[Any] = array_api_compat.torch

    @classmethod
    def on(cls, precision: str, device: Any) -> Self:
        try:
            probe = torch.empty(0, dtype=getattr(torch, precision), device=device)
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:
            raise ValueError(
                f"torch cannot use {precision} on device={device!r}: "
                f"{str(error).splitlines()[0]}. Choose another dtype, or a device such as 'cpu'."
            ) from error
        return cls(precision, probe.device)

    @property
    def wide_precision(self) -> str:
        return "float32" if self.device.type == "mps" else "float64"

    @property
    def shares_host_memory(self) -> bool:
        return self.device.type == "cpu"

    @property
    def is_remote(self) -> bool:
        return not self.shares_host_memory

    @property
    def is_torch_on_cuda(self) -> bool:
        return self.device.type == "cuda" and not torch.version.hip  # ROCm goes by that name too

    @property
    def _cached_cells(self) -> int:
        return 2**18 * torch.get_num_threads()

    def _free_bytes(self) -> int | None:
        if self.device.type == "mps":
            return torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        library: Any = getattr(torch, self.device.type, None)
        if not hasattr(library, "mem_get_info"):
            return None
        # What torch has reserved and does not use is free to us too.
        spare = library.memory_reserved(self.device) - library.memory_allocated(self.device)
        return library.mem_get_info(self.device)[0] + spare

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        with (
            _ONE_AT_A_TIME if self.device.type == "mps" else nullcontext(),
            torch_threads(threads) as count,
            pausable(lambda: full_precision(self.precision, self.device)),
            pool.of(count),
        ):
            yield

    def adopt(self, array: NDArray[Any]) -> Array:
        has_odd_strides = any(stride < 0 or stride % array.itemsize for stride in array.strides)
        if has_odd_strides or not (array.dtype.isnative and array.flags.aligned):
            array = np.array(array, array.dtype.newbyteorder("="), order="C")
        if array.flags.writeable:
            return torch.from_numpy(array).to(self.device)
        with warnings.catch_warnings():
            # We never write to the user's arrays, so a read-only one can be shared.
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            return torch.from_numpy(array).to(self.device)

    def can_hold(self, dtype: np.dtype[Any]) -> bool:
        # Before torch 2.9, MPS has no unsigned type but the byte.
        is_lacking = self.device.type == "mps" and dtype.kind == "u" and dtype.itemsize > 1
        return super().can_hold(dtype) and not is_lacking

    def place(self, array: Array, like: Array | None = None) -> Array:
        return self.adopt(array) if isinstance(array, np.ndarray) else array.to(self.device)

    @staticmethod
    def is_traced(array: Array) -> bool:
        return torch._C._functorch.is_functorch_wrapped_tensor(array)

    @staticmethod
    def strides(array: Array) -> Sequence[int] | None:
        return array.stride()

    @staticmethod
    def to_numpy(array: Array) -> NDArray[Any]:
        if array.dtype == torch.bfloat16:
            array = array.float()
        return array.numpy(force=True)

    def raise_to(self, base: Array, exponent: float) -> Array:
        return base if exponent == 1 else base.pow_(exponent)  # it knows the cheap exponents

    def dot(self, a: Array, b: Array) -> Array:
        return torch.dot(a.reshape(-1), b.reshape(-1))

    def take_rows(self, table: Array, index: Array) -> Array:
        return table.index_select(0, index)

    def scatter_rows(
        self, length: int, index: Array, weights: Array, table: Array, source: Array | None
    ) -> Array:
        total = table.new_zeros((length, table.shape[1]))
        step = max(1, self.tile_cells // table.shape[1])
        for start in range(0, len(index), step):
            span = slice(start, start + step)
            rows = table[span] if source is None else self.take_rows(table, source[span])
            rows = rows * weights[span, None]
            if self.is_torch_on_cuda:
                order, edges, firsts = Pieces.of(index[span], length)
                total += sums_between(firsts, sums_between(edges, self.take_rows(rows, order)))
            else:
                total.index_add_(0, index[span].long(), rows)
        return total
