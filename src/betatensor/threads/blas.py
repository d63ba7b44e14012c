"""BLAS on one thread, so that a fit's own threads do not compete with it.

MKL, and OpenBLAS on OpenMP, keep a count for each thread that calls them. The others keep one for
the process. threadpoolctl finds the libraries, but whom its limits bind depends on its version.
"""

import functools
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController

from .overlap import SharedSetting
from .process_lock import PROCESS_LOCK

_COUNT_VARIABLES = ("VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS")


class _ThreadCount(NamedTuple):
    """A library's count for the calling thread."""

    read: Callable[[], int]
    exchange: Callable[[int], int]  # returns what puts the old count back


class _Libraries(NamedTuple):
    per_thread: list[_ThreadCount]
    per_process: list[SharedSetting[int]]


@contextmanager
def single_threaded() -> Iterator[int]:
    """Limit BLAS to one thread, and yield the count that the user allows it."""
    libraries = _libraries()
    counts = [library.read() for library in libraries.per_thread]
    with ExitStack() as limits:
        for library in libraries.per_thread:
            limits.callback(library.exchange, library.exchange(1))
        counts += [limits.enter_context(shared.applied()) for shared in libraries.per_process]
        yield min(counts) if counts else _cores_allowed()


def limit_this_thread() -> None:
    """Extend `single_threaded` to a thread that ends within it."""
    for library in _libraries().per_thread:
        library.exchange(1)


def _cores_allowed() -> int:
    """The count for a BLAS that cannot be asked, such as Apple's Accelerate."""
    if hasattr(os, "process_cpu_count"):
        cores = os.process_cpu_count() or 1
    elif hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for name in _COUNT_VARIABLES:
        outermost = os.environ.get(name, "").split(",")[0].strip()  # OpenMP lists nested levels
        if outermost.isdecimal() and int(outermost):
            cores = min(cores, int(outermost))
    return cores


def _libraries() -> _Libraries:
    with PROCESS_LOCK:  # two first fits must not each get settings of their own
        return _search()


@functools.cache
def _search() -> _Libraries:
    found = _Libraries([], [])
    for library in ThreadpoolController().select(user_api="blas").lib_controllers:
        if thread_count := _thread_count(library):
            found.per_thread.append(thread_count)
        elif library.get_num_threads():
            found.per_process.append(_shared_count(library))
    return found


def _thread_count(library: Any) -> _ThreadCount | None:
    symbols = library.dynlib
    if library.internal_api == "mkl" and hasattr(symbols, "MKL_Set_Num_Threads_Local"):
        return _ThreadCount(symbols.MKL_Get_Max_Threads, symbols.MKL_Set_Num_Threads_Local)
    on_openmp = library.internal_api == "openblas" and library.threading_layer == "openmp"
    # Windows does not find the symbol through OpenBLAS, and its OpenMP has one count anyway.
    if not (on_openmp and hasattr(symbols, "omp_set_num_threads")):
        return None

    def exchange(count: int) -> int:
        old = symbols.omp_get_max_threads()
        symbols.omp_set_num_threads(count)
        return old

    return _ThreadCount(symbols.omp_get_max_threads, exchange)


def _shared_count(library: Any) -> SharedSetting[int]:
    # From threadpoolctl 3.8, `set_num_threads` claims OpenBLAS for the thread that calls it, and
    # ignores all others. The fit that ends last could then not restore it, nor the user limit it.
    write = getattr(library, "_real_set_num_threads", library.set_num_threads)
    return SharedSetting(library.get_num_threads, write, wanted=1)
