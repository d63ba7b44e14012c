"""The backend of a fused fit: NumPy's arrays, with passes as kernels."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..backends import Array, Backend
from ..backends.numpy import NumpyBackend
from .running.memory import aligned_zeros


@dataclass(frozen=True)
class KernelBackend(NumpyBackend):
    home: Backend | None = None  # the library that results go back to, which shares their memory

    records = True

    def handed_back(self, array: Array) -> Array:
        return array if self.home is None else self.home.adopt(np.asarray(array))

    def allocate(self, shape: Sequence[int], dtype: Any, zeroed: bool) -> Array:
        return aligned_zeros(tuple(shape), dtype) if zeroed else np.empty(shape, dtype)

    def launch(self, kind: Any, job: Any) -> Array:
        return kind.run(job)
