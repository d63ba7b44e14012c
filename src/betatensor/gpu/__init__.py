"""torch on CUDA: a step as a graph, and its passes and sweeps as Triton kernels.

Nothing here knows β. Importing any module of this package but this one loads torch, and all but
`graphs`, `checks` and `nested` load Triton.
"""

import functools
import importlib
from typing import Any

_OLDEST_TRITON, _OLDEST_DEVICE = (3, 6), (8, 0)


class GpuError(RuntimeError):
    """A graph or a kernel could not be made, or gave a wrong result."""


@functools.cache
def obstacle_to_triton(device: Any) -> str | None:
    """Why this device cannot run kernels, or None if it can."""
    import torch

    if torch.cuda.get_device_capability(device) < _OLDEST_DEVICE:
        return "kernels need a GPU of compute capability 8.0 or more. Use a later one"
    try:
        triton = importlib.import_module("triton")
        if tuple(map(int, triton.__version__.split(".")[:2])) < _OLDEST_TRITON:
            return f"kernels need Triton 3.6, not {triton.__version__}. Install torch 2.10 or later"
        triton.runtime.driver.active.get_current_target()  # this needs a C compiler
    except Exception as error:
        return f"Triton does not work here ({error}). Install triton and a C compiler"
    return None
