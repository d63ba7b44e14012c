"""The checks on the options of reading."""

import numbers
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from ..checks import mode_lengths, one_of, one_or_several, whole_number

Aggregate = Literal["sum", "mean"]
_CHOICES = {
    "order": ("rows", "columns"),
    "decimal": (".", ","),
    "absent": ("zero", "missing"),
    "aggregate": ("sum", "mean"),
}
_SWITCHES = ("header", "dayfirst", "merge_labels", "drop_unlabelled")


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those that are set."""
    return {name: _checked(name, given) for name, given in options.items() if given is not None}


def _checked(name: str, given: Any) -> Any:
    if name in _CHOICES:
        return one_of(name, given, _CHOICES[name])
    if name in _SWITCHES and not isinstance(given, bool):
        raise TypeError(f"{name} must be True or False, not {given!r}.")
    if name in ("key", "encoding") and not isinstance(given, str):
        raise TypeError(f"{name} must be a string, not {given!r}.")
    if name == "index_base" and whole_number(name, given, least=0) > 1:
        raise ValueError(f"index_base must be 0 or 1, not {given}.")
    if name == "modes" and (isinstance(given, str | set) or not np.iterable(given)):
        raise TypeError(f"modes must be a list of column names, not {given!r}.")
    if name == "modes" and not (given := list(given)):
        raise ValueError("modes is empty. Name the columns that index the tensor.")
    if name == "index":
        given = [] if given is False else one_or_several(given)
        if any(isinstance(c, bool) or not isinstance(c, str | numbers.Integral) for c in given):
            raise TypeError(f"index must be names or positions of columns, or False, not {given}.")
    return mode_lengths(given) if name == "shape" else given
