"""Nested arguments and results: their form apart from their arrays, and their place in memory."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..running.memory import Opaque, rounded_up
from .loops import SLACK
from .symbol import Symbol
from .views import Shape

ALIGNMENT = 64

_ARRAYS, _SEQUENCES, _NUMBERS = (np.ndarray, np.number, Symbol), (tuple, list), (int, float)
_CONSTANTS = (*_NUMBERS, str, type(None))

_made: Callable[..., Any] = tuple.__new__  # twice as fast as a named tuple's own constructor


class Leaf(NamedTuple):
    """What a recording depends on, of an array or of an `Opaque` thing, which has no type."""

    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] | None = None

    @property
    def order(self) -> Shape:
        """A matrix is stored column by column, so that loops run along a factor's long axis."""
        return (1, 0) if len(self.shape) == 2 else tuple(range(len(self.shape)))

    def within(self, memory: NDArray[np.uint8], start: int) -> NDArray[Any]:
        order: Literal["F", "C"] = "F" if len(self.shape) == 2 else "C"
        return np.ndarray(self.shape, self.dtype, memory, start, None, order)


class _Branch(NamedTuple):
    kind: type
    keys: tuple[Any, ...] | None  # of a dict
    parts: tuple[Any, ...]


def flattened(
    value: Any,
    leaves: list[Any],
    setting: Callable[[Any], Any] | None = None,
    number: Leaf | None = None,
) -> Any:
    """The hashable form of nested tuples, lists and dicts, whose arrays are added to `leaves`.

    Python's numbers are leaves too if `number` gives their form. Any other object is a setting. It
    stays in the form, as `setting` returns it.
    """
    if isinstance(value, _ARRAYS):
        leaves.append(value)
        return _made(Leaf, (value.shape, value.dtype))
    if isinstance(value, _SEQUENCES):
        parts = [flattened(part, leaves, setting, number) for part in value]
        return _made(_Branch, (type(value), None, tuple(parts)))
    if number is not None and isinstance(value, _NUMBERS):
        leaves.append(value)
        return number
    if isinstance(value, _CONSTANTS):
        return value
    if isinstance(value, Opaque):
        leaves.append(value)
        return Leaf()
    if isinstance(value, dict):
        parts = [flattened(part, leaves, setting, number) for part in value.values()]
        return _Branch(dict, tuple(value), tuple(parts))
    if isinstance(value, Packed):
        return flattened(value.unpacked, leaves, setting, number)
    return value if setting is None else setting(value)


def rebuilt(form: Any, leaves: Sequence[Any] | Iterator[Any]) -> Any:
    """The reverse of `flattened`."""
    leaves = iter(leaves)
    if type(form) is not _Branch:
        return next(leaves) if type(form) is Leaf else form
    kind, keys, forms = form
    parts = [next(leaves) if type(part) is Leaf else rebuilt(part, leaves) for part in forms]
    if keys is not None:
        return dict(zip(keys, parts, strict=True))
    return parts if kind is list else _made(kind, parts)


def room_for(entries: int, dtype: np.dtype[Any]) -> int:
    return rounded_up(entries * dtype.itemsize + SLACK, ALIGNMENT)


class Packing:
    """Where the arrays of a form lie in one stretch of memory. Equal forms share one object."""

    def __init__(self, form: Any) -> None:
        self.form, self.leaves = form, list(_leaves_of(form))
        self.starts, self.size = [], 0
        for shape, dtype in self.leaves:
            self.starts.append(self.size)
            self.size += 0 if dtype is None else room_for(math.prod(shape), dtype)

    @staticmethod
    @functools.lru_cache(maxsize=512)
    def of(form: Any) -> "Packing":
        return Packing(form)

    def arrays(self, memory: NDArray[np.uint8]) -> list[NDArray[Any]]:
        return [
            leaf.within(memory, start) for leaf, start in zip(self.leaves, self.starts, strict=True)
        ]


def _leaves_of(form: Any) -> Iterator[Leaf]:
    if isinstance(form, Leaf):
        yield form
    elif isinstance(form, _Branch):
        for part in form.parts:
            yield from _leaves_of(part)


class Packed:
    """A tuple or dict that a replay returned. Most go straight back in, and are never unpacked."""

    def __init__(self, packing: Packing, memory: NDArray[np.uint8]) -> None:
        self.packing, self.memory = packing, memory

    @functools.cached_property
    def unpacked(self) -> Any:
        return rebuilt(self.packing.form, self.packing.arrays(self.memory))

    def __len__(self) -> int:
        return len(self.unpacked)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.unpacked)

    def __getitem__(self, key: Any) -> Any:
        return self.unpacked[key]
