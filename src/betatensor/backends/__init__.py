"""The array libraries. Each is imported only when it is asked for."""

import importlib
import sys
from typing import Any

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from ..extras import require
from .base import WHOLE, Array, Backend, Blocks, Span, Visited

__all__ = ["BACKENDS", "WHOLE", "Array", "Backend", "Blocks", "Span", "Visited"]

BACKENDS = {"numpy": "NumpyBackend", "torch": "TorchBackend", "jax": "JaxBackend"}


def backend_class(name: str) -> type[Backend]:
    if sys.modules.get(name) is None:
        state = np.random.get_state()  # noqa: NPY002
        require(name, extra=name)
        np.random.set_state(state)  # noqa: NPY002  (importing JAX draws from it)
    return getattr(importlib.import_module(f"{__name__}.{name}"), BACKENDS[name])


def home_of(array: Any) -> tuple[str, Any]:
    """The name of the backend that `array` belongs to, and its device."""
    if array_api_compat.is_torch_array(array):
        return "torch", array.device
    if array_api_compat.is_jax_array(array):
        return "jax", min(array.devices(), key=lambda device: device.id)
    return "numpy", None


def to_numpy(array: Any) -> NDArray[Any]:
    """`array` on the host: a view where that is possible."""
    host = backend_class(home_of(array)[0]).to_numpy(array)
    return host.astype(np.float32) if host.dtype.name == "bfloat16" else host
