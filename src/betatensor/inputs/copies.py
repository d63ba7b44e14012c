"""The arrays of one call on each device that needs them, so that none crosses twice."""

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, home_of, is_remote, library_of, to_numpy


class _Copy(NamedTuple):
    original: Any  # kept, so that no other array gets its id
    copy: Array


class Copies:
    def __init__(self) -> None:
        self._made: dict[tuple[int, str, Any], _Copy] = {}

    def add(self, array: Any, twin: Array) -> None:
        """Note that `twin` has the values of `array` already."""
        self._made[id(array), *home_of(twin)] = _Copy(array, twin)

    def on(self, backend: Backend, array: Any, like: Array | None = None) -> Array:
        """A dense array in its own type, and divided among devices as `like` is."""
        key = id(array), backend.name, backend.device
        if key not in self._made:
            given = array if library_of(array) == backend.name else to_numpy(array)
            if isinstance(given, np.ndarray) and not backend.can_hold(given.dtype):
                with np.errstate(all="ignore"):  # hidden cells may hold anything
                    given = given.astype(backend.wide_precision)
            self._made[key] = _Copy(array, backend.place(given, like))
        return self._made[key].copy


def on_host(array: Any) -> Any:
    return to_numpy(array) if is_remote(array) else array
