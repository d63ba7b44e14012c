"""Checks on plain arguments, with the errors that every part words alike."""

import difflib
import math
import numbers
import os
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

_ASSUMED_MEMORY = 2**37  # where the system does not tell


def whole_number(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int of at least `least`."""
    message = f"{name} must be an integer of at least {least}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(message)
    if int(value) < least:
        raise ValueError(message)
    return int(value)


def mode_lengths(shape: Any, least: int = 1) -> tuple[int, ...]:
    """Return `shape` as a tuple of ints of at least `least`."""
    if not np.iterable(shape):
        raise TypeError(f"shape must list the length of each mode, not {shape!r}.")
    return tuple(whole_number("each length in shape", length, least) for length in shape)


def one_or_several(given: Any) -> list[Any]:
    """Return a list either way. A string is one name, not several letters."""
    return list(given) if np.iterable(given) and not isinstance(given, str) else [given]


def real_number(name: str, value: Any, least: float = -math.inf) -> float:
    """Return `value` as a finite Python float, which never widens a float32 array."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    bound = f" of at least {least:g}" if math.isfinite(least) else ""
    message = f"{name} must be a finite number{bound}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    if not math.isfinite(value) or float(value) < least:
        raise ValueError(message)
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if real_number(name, value) <= 0:
        raise ValueError(f"{name} must be above 0, not {value!r}.")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not 0 < real_number(name, value) < 1:
        raise ValueError(f"{name} must be above 0 and below 1, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    """Return `value` if it is among the `allowed` words."""
    if isinstance(value, str) and value in allowed:
        return value
    fault = ValueError if isinstance(value, str) else TypeError
    choices = ", ".join(map(repr, allowed))
    raise fault(f"{name} must be one of {choices}, not {value!r}.{suggestion(value, allowed)}")


def mode_number(
    name: str, value: Any, count: int, names: Sequence[str], what: str = "a mode"
) -> int:
    """Return a position below `count`, given as a number (from the end if negative) or a name."""
    if isinstance(value, str) and value in names:
        return names.index(value)
    allowed = f"from 0 to {count - 1}" + (f" or one of {list(names)}" if names else "")
    message = f"{name} must be {what} {allowed}, not {value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Integral | str):
        raise TypeError(message)
    if isinstance(value, str) or not -count <= int(value) < count:
        raise ValueError(message)
    return int(value) % count


def is_dict_of_blocks(model: object) -> bool:
    """TensorLy's tensors claim to be mappings too."""
    return isinstance(model, Mapping) and not hasattr(model, "factors")


def suggestion(word: object, allowed: Collection[str]) -> str:
    """A sentence that offers the nearest allowed word, if one is near."""
    spellings = {str(each).lower(): each for each in allowed}
    near = difflib.get_close_matches(str(word).lower(), spellings, n=1)
    return f" Did you mean {spellings[near[0]]!r}?" if near else ""


def fits_in_memory(shape: Sequence[int], itemsize: int, remedy: str) -> None:
    check_memory(f"A dense array of shape {tuple(shape)}", math.prod(shape) * itemsize, remedy)


def check_memory(what: str, needed: int, remedy: str) -> None:
    """Refuse what this process cannot hold, before anything is allocated."""
    if needed > (memory := _usable_memory()):
        raise ValueError(
            f"{what} takes about {needed // 10**9:,} GB of memory, and this process can have "
            f"{memory / 10**9:,.1f} GB. {remedy}"
        )


def _usable_memory() -> int:
    if sys.platform == "win32":
        return _ASSUMED_MEMORY
    import resource

    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return machine if cap == resource.RLIM_INFINITY else min(machine, cap)
