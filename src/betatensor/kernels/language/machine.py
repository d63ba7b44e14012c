"""The processors that kernels are made for, and the block sizes that follow from each."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

CACHE_LINE = 64


class Machine(NamedTuple):
    name: str
    vector_bytes: int
    registers: int
    triple: str
    cpu: str
    features: str

    @classmethod
    def of(cls, triple: str, cpu: str, features: str) -> "Machine":
        """The machine that LLVM describes so."""
        present = {name[1:] for name in features.split(",") if name.startswith("+")}
        if triple.startswith(("aarch64", "arm64")):
            # LLVM infers SVE from the processor's name or from "+sve2", even where it is off.
            return cls("NEON", 16, 32, triple, cpu, f"{features},-sve2,-sve".lstrip(","))
        if triple.startswith("x86_64"):
            if present >= {"avx512f", "avx512bw", "avx512dq", "avx512vl"}:
                return cls("AVX-512", 64, 32, triple, cpu, features)
            if present >= {"avx2", "fma", "f16c"}:
                return cls("AVX2", 32, 16, triple, cpu, features)
        raise RuntimeError(f"its processor, {cpu}, has neither AVX2 nor NEON")

    @property
    def has_quick_masks(self) -> bool:
        """Whether storing some lanes of a vector takes no longer than storing them all."""
        return self.name == "AVX-512"

    @property
    def band(self) -> int:
        """The rows of a tile. With a step for each, their sums fill half of the registers."""
        return self.registers // 4

    def lanes(self, dtype: DTypeLike) -> int:
        """The numbers in one register."""
        return self.vector_bytes // np.dtype(dtype).itemsize

    def step(self, dtype: DTypeLike) -> int:
        """The numbers that a loop takes at once: two registers hide each other's latency."""
        return 2 * self.lanes(dtype)
