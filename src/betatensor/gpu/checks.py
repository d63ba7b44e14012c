"""The check of a kernel at its first use, against array operations on the fit's own arrays.

A trial on other arrays would not do, since Triton compiles anew for other strides and alignments.
"""

from collections.abc import Callable
from typing import Any

import torch

from ..threads import pool
from . import GpuError
from .nested import flattened, mapped

_EPSILONS = 250  # about a tenth of the error of TF32
# Near a perfect fit a loss is all rounding, so the model is moved. By chance, sums may cancel at
# one scale too, whereas a fault shows at both.
_SCALES = 2 / 3, 1 / 4


def checked(
    name: str,
    kernel: Callable[[Any], Any],
    arrays: Callable[[Any], Any],
    job: Any,
    scaled: Callable[[Any, float], Any],
    precision: str,
    data: Any = None,
) -> Any:
    """What `kernel` makes of `job`, once it has proved itself on a job and data of this form."""
    trusted = pool.workspace().setdefault(name, [])
    form = mapped(lambda tensor: (tensor.shape, tensor.stride(), tensor.dtype), (job, data))
    if form not in trusted:
        for scale in _SCALES:
            trial = scaled(job, scale)
            found = kernel(trial)
            if not agree(found, kernel(trial), tolerance=0.0):
                raise GpuError(f"the kernel for {name} gave two different results")
            if agree(found, arrays(trial), tolerance_for(precision)):
                break
        else:
            raise GpuError(f"the kernel for {name} disagreed with array operations")
        trusted.append(form)
    return kernel(job)


def tolerance_for(precision: str) -> float:
    return _EPSILONS * torch.finfo(getattr(torch, precision)).eps


def agree(found: Any, expected: Any, tolerance: float) -> bool:
    """Of each pair of tensors, relative to their norm. An overflow is the fit's own to report."""
    pairs = zip(flattened(found)[1], flattened(expected)[1], strict=True)
    norms = [torch.linalg.vector_norm(each.double()) for a, b in pairs for each in (a - b, b)]
    errors, sizes = torch.stack(norms).reshape(-1, 2).mT
    return bool((errors <= tolerance * sizes).all() | ~sizes.isfinite().all())
