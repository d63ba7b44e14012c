"""An array library: its placement, its operations, and how it runs a function of them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple, TypeVar

from .operations import Operations
from .placement import Array

Function = TypeVar("Function", bound=Callable[..., Any])


class Turn(NamedTuple):
    """What a function in a cycle returns."""

    state: Any
    is_last: Any
    figures: tuple[float, float]


class Cycled(NamedTuple):
    state: Any
    figures: list[list[float]]  # each, for all the turns


Cycle = Callable[[Sequence[Any], Any, int], Cycled]


class Backend(Operations):
    """With the precision and the device of one fit."""

    compiles: ClassVar[bool] = False  # whether it compiles passes by itself
    records: ClassVar[bool] = False  # whether a function is recorded anew for each form

    @contextmanager
    def session(self, threads: int | None = None) -> Iterator[None]:
        """Hold the library's settings for a computation, and restore them afterwards."""
        yield

    def jit(self, function: Function) -> Function:
        """The library's own form of a pure function of arrays, tuples and hashable settings."""
        return function

    def allocate(self, shape: Sequence[int], dtype: Any, zeroed: bool) -> Array:
        """Room for a kernel to read or write."""
        raise NotImplementedError

    def launch(self, kind: Any, job: Any) -> Array:
        """Run a pass by its kernels, and return its total."""
        raise NotImplementedError
