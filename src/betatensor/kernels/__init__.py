"""Machine code for passes on a CPU, generated with llvmlite. Nothing here knows β.

Importing any module of this package but this one loads llvmlite.
"""

import functools
import importlib
import time
from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..threads.jobs import Result, in_a_new_thread
from ..threads.process_lock import PROCESS_LOCK

IMPORT_TIME = time.time()


class CompileError(RuntimeError):
    """A kernel could not be generated, compiled or loaded."""


def with_llvm_lock(function: Callable[..., Result], *arguments: Any) -> Result:
    """Make a call that uses llvmlite, whose own lock would stay locked after a fork or a Ctrl-C.

    Forks wait for the call, and Python interrupts only the main thread. Do not nest these calls.
    """

    def locked() -> Result:
        with PROCESS_LOCK:
            return function(*arguments)

    return in_a_new_thread(locked)


@functools.cache
def imported(name: str) -> ModuleType:
    """A module that loads llvmlite. A fork in mid-import would leave the child waiting for it."""
    return with_llvm_lock(importlib.import_module, name)


@functools.cache
def obstacle() -> str | None:
    """Why this process cannot run kernels, or None if it can."""
    try:
        probe = imported(f"{__name__}.running.probe")
    except Exception as error:
        return f"llvmlite could not be imported ({error}). Install it with pip install llvmlite"
    try:
        probe.check_host()
    except Exception as error:
        return f"llvmlite cannot compile for this machine ({error})"
    return None
