"""From the words of a flag to its value. The library checks each value, and words the error."""

import glob
import os
from argparse import ArgumentTypeError
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any


def number_or_word(text: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def name_or_position(text: str) -> str | int:
    return int(text) if text.removeprefix("-").isdecimal() else text


def mode_and_file(text: str) -> tuple[str | int, str]:
    mode, _, path = text.partition("=")
    if not (mode and path):
        raise ArgumentTypeError(f"write a mode and a file, as in 0=known.csv, not {text!r}")
    return name_or_position(mode), path


def index_and_length(text: str) -> tuple[str, int]:
    index, _, length = text.partition("=")
    if not length.isdigit():
        raise ArgumentTypeError(f"write a letter and its length, as in r=10, not {text!r}")
    return index, int(length)


def mode_and_strength(text: str) -> tuple[str | int | None, float]:
    """A number alone has no mode."""
    mode, equals, number = text.rpartition("=")  # a column's name may hold the sign too
    if isinstance(number_or_word(number), str) or (equals and not mode):
        raise ArgumentTypeError(f"write one number, or pairs such as 0=0.5 core=2, not {text!r}")
    return name_or_position(mode) if equals else None, float(number)


def candidates(text: str) -> Sequence[Any]:
    with suppress(ValueError):
        if "," in text:
            return [tuple(map(int, text.split(",")))]
        first, _, last = text.partition("-")
        if ranks := range(int(first), int(last or first) + 1):
            return ranks
    raise ArgumentTypeError(f"write 4, 2-8 or 3,3,2, not {text!r}")


def holdout(text: str) -> Any:
    if "=" not in text:
        return number_or_word(text)
    pairs = (pair.rpartition("=") for pair in text.split(","))
    return {name_or_position(mode): number_or_word(length) for mode, _, length in pairs}


def matching_files(pattern: str) -> list[str]:
    """No shell expands * and ? on Windows."""
    if os.path.lexists(pattern):
        return [pattern]
    # Brackets are common in names, and are no wildcard on Windows.
    wild = os.path.expanduser(pattern).replace("[", "[[]")  # noqa: PTH111
    return sorted(glob.glob(wild)) or [pattern]  # noqa: PTH207


def by_mode(flag: str, pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The pairs from all repeats of a flag."""
    found = {}
    for mode, value in pairs:
        if mode in found:
            raise ValueError(f"In {flag}, mode {mode} is given twice. Give each mode once.")
        found[mode] = value
    return found
