"""Keeping freed memory in the process during a fit."""

import ctypes
import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for two settings
_MIB = 2**20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Stop glibc from handing temporaries back to the system, only to fault them in again.

    That can double an iteration's time. The settings afterwards are those that glibc reaches by
    itself in any process that has freed a 32 MiB array.
    """
    mallopt = _mallopt()
    mallopt(_MMAP_THRESHOLD, 32 * _MIB)
    mallopt(_TRIM_THRESHOLD, 512 * _MIB)
    try:
        yield
    finally:
        mallopt(_TRIM_THRESHOLD, 64 * _MIB)


@functools.cache
def _mallopt() -> Any:
    libc = ctypes.CDLL(None) if sys.platform == "linux" else None
    return getattr(libc, "mallopt", lambda setting, value: 0)
