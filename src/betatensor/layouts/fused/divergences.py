"""A formula on the backend that traces it into a kernel."""

import dataclasses
import functools
from typing import TypeVar

from ...kernels.language.tracing import TracingBackend
from ..formulas import DenseFormula, ListedFormula

Formula = TypeVar("Formula", DenseFormula, ListedFormula)


@functools.lru_cache(maxsize=64)
def traced(formula: Formula) -> Formula:
    backend = TracingBackend(formula.divergence.backend.precision)
    divergence = dataclasses.replace(formula.divergence, backend=backend)
    return dataclasses.replace(formula, divergence=divergence)
