"""Warnings that point at the user's own line, and counts and lists as every message words them."""

import inspect
import warnings
from collections.abc import Iterable
from typing import SupportsIndex


def warn(message: str) -> None:
    """Warn at the line that called into this package, from whatever depth."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("betatensor."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def counted(count: SupportsIndex, noun: str) -> str:
    """As in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def listed(items: Iterable[object], most: int = 20) -> str:
    """The first few of `items`."""
    every = list(items)
    rest = f" and {len(every) - most:,} more" if len(every) > most else ""
    return (", ".join(map(str, every[:most])) or "none") + rest
