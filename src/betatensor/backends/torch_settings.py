"""The settings of PyTorch that a fit needs while it runs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch

from ..threads.jobs import in_a_new_thread
from ..threads.overlap import SharedSetting
from ..threads.process_lock import PROCESS_LOCK
from ..threads.quota import within_quota


@contextmanager
def torch_threads(count: int | None) -> Iterator[int]:
    """Give this thread's operations `count` threads, and yield the count in use."""
    with PROCESS_LOCK:
        usual = torch.get_num_threads()
    count = count or within_quota(usual)
    if count == usual:
        yield usual
        return
    _set_for_this_thread(count)
    try:
        yield count
    finally:
        _set_for_this_thread(usual)


def _set_for_this_thread(count: int) -> None:
    """`set_num_threads` also sets the count that new threads start with, so that is put back."""
    with PROCESS_LOCK:
        for_new_threads = in_a_new_thread(torch.get_num_threads)
        torch.set_num_threads(count)
        in_a_new_thread(torch.set_num_threads, for_new_threads)


@contextmanager
def full_precision(precision: str, device: Any) -> Iterator[None]:
    """Keep autocast, TF32 and bfloat16 out of float32 products. None of them touches float64."""
    with ExitStack() as settings:
        if precision == "float32":
            settings.enter_context(_exact_products.applied())
            if torch.amp.is_autocast_available(device.type):
                settings.enter_context(torch.autocast(device.type, enabled=False))
        yield


class _Coarseness(NamedTuple):
    """What torch may round float32 products to, by its older setting and by its newer ones."""

    overall: str
    by_library: tuple[str, ...]


def _libraries() -> list[Any]:
    if not hasattr(torch.backends, "fp32_precision"):  # before torch 2.9
        return []
    return [torch.backends.cuda.matmul, torch.backends.mkldnn.matmul]


def _coarseness() -> _Coarseness | None:
    """The settings, or None if products are exact."""
    libraries = _libraries()
    if not libraries:
        overall = torch.get_float32_matmul_precision()
        return None if overall == "highest" else _Coarseness(overall, ())
    if all(library.fp32_precision in ("none", "ieee") for library in libraries):
        return None
    by_library = tuple(map(_explicit_precision, libraries))
    # The older setting raises when it is read beside newer ones that allow more than it does.
    _set_by_library(("ieee",) * len(libraries))
    overall = torch.get_float32_matmul_precision()
    _set_by_library(by_library)
    return _Coarseness(overall, by_library)


def _explicit_precision(library: Any) -> str:
    """'none' for a library that follows a wider setting, which reading it does not reveal."""
    in_effect = library.fp32_precision
    library.fp32_precision = "none"
    if library.fp32_precision != in_effect:
        library.fp32_precision = in_effect
        return in_effect
    return "none"


def _set_coarseness(coarseness: _Coarseness | None) -> None:
    # This sets the newer settings to match, so that neither kind raises during a fit.
    torch.set_float32_matmul_precision("highest" if coarseness is None else coarseness.overall)
    if coarseness is not None:
        _set_by_library(coarseness.by_library)


def _set_by_library(precisions: tuple[str, ...]) -> None:
    for library, precision in zip(_libraries(), precisions, strict=True):
        library.fp32_precision = precision


_exact_products = SharedSetting(_coarseness, _set_coarseness, wanted=None)
