"""The array libraries. Each is imported only when it is asked for."""

import functools
import importlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import array_api_compat
import numpy as np
from numpy.typing import NDArray

from ..extras import require
from .base import Backend
from .operations import WHOLE, Span, Visited
from .placement import Array, Blocks

__all__ = ["BACKENDS", "WHOLE", "Array", "Backend", "Blocks", "Span", "Visited"]

BACKENDS = {"numpy": "NumpyBackend", "torch": "TorchBackend", "jax": "JaxBackend"}
_OWNERS = {"torch": array_api_compat.is_torch_array, "jax": array_api_compat.is_jax_array}


@functools.cache
def backend_class(name: str) -> type[Backend]:
    if sys.modules.get(name) is None:
        state = np.random.get_state()  # noqa: NPY002
        require(name, extra=name)
        np.random.set_state(state)  # noqa: NPY002  (importing JAX draws from it)
    return getattr(importlib.import_module(f"{__name__}.{name}"), BACKENDS[name])


def library_of(array: Any) -> str:
    """The name of the backend that `array` belongs to."""
    if isinstance(array, np.ndarray):
        return "numpy"
    return next((name for name, owns in _OWNERS.items() if owns(array)), "numpy")


def home_of(array: Any) -> tuple[str, Any]:
    """That name, and its device."""
    name = library_of(array)
    return name, backend_class(name).device_of(array)


def backend_of(array: Any) -> Backend:
    """The backend for a little work on `array` where it lies, at the widest precision there."""
    name, device = home_of(array)
    kind = backend_class(name)
    return kind(kind("float32", device).wide_precision, device)


def precision_of(array: Any) -> str:
    """float32 for single or half precision, else float64."""
    xp = backend_class(library_of(array)).xp
    is_narrow = xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits <= 32
    return "float32" if is_narrow else "float64"


def is_remote(array: Any) -> bool:
    """Whether the host must copy `array` to read it."""
    return library_of(array) != "numpy" and (backend_of(array).is_remote or is_divided(array))


def is_divided(array: Any) -> bool:
    """Whether `array` lies on several devices."""
    return backend_class(library_of(array)).part_shape(array) is not None


@contextmanager
def beside(array: Any) -> Iterator[Backend]:
    """`backend_of(array)`, with its settings held."""
    backend = backend_of(array)
    with nullcontext() if backend.name == "numpy" else backend.session():
        yield backend


def to_numpy(array: Any) -> NDArray[Any]:
    """`array` on the host: a view where that is possible."""
    host = backend_class(library_of(array)).to_numpy(array)
    return host.astype(np.float32) if host.dtype.type.__name__ == "bfloat16" else host
