"""A divergence on the backends that kernels need: to run with, and to be traced on."""

import dataclasses
import functools
from typing import TypeVar

from ...divergence import Divergence
from ...kernels.backend import KernelBackend
from ...kernels.language.tracing import TracingBackend
from ..formulas import DenseFormula, ListedFormula

Formula = TypeVar("Formula", DenseFormula, ListedFormula)


@functools.lru_cache(maxsize=64)
def on_kernels(divergence: Divergence) -> Divergence:
    """Kernels read NumPy's arrays. Those of torch on the CPU are viewed as such, never copied."""
    own = divergence.backend
    home = None if own.name == "numpy" else own
    return dataclasses.replace(divergence, backend=KernelBackend(own.precision, home=home))


@functools.lru_cache(maxsize=64)
def traced(formula: Formula) -> Formula:
    backend = TracingBackend(formula.divergence.backend.precision)
    divergence = dataclasses.replace(formula.divergence, backend=backend)
    return dataclasses.replace(formula, divergence=divergence)
