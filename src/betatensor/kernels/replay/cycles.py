"""Many turns of a function from one state to the next, in one call into machine code."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...backends import decisions
from ...backends.base import Cycled, Turn
from . import loops, namespace
from .forms import Leaf, Packing, flattened, rebuilt
from .player import Replayed
from .symbol import Symbol, view_of
from .tape import Unrecordable, current

_NUMBER = Leaf((), np.dtype(np.float64))


class ReplayedCycle:
    def __init__(self, function: Callable[..., Turn]) -> None:
        self._replayed = Replayed(_noting(function))

    def __call__(self, settings: Sequence[Any], state: Any, most: int) -> Cycled:
        leaves: list[Any] = []
        packing = Packing.of(flattened(state, leaves, number=_NUMBER))
        arguments = [*self._replayed.arguments(settings), (state, packing, leaves)]
        player = self._replayed.player_for(arguments)
        if player is None or (cycled := player.cycle(arguments, most)) is None:
            return Cycled(state, [])
        memory, notes = cycled
        state = rebuilt(packing.form, map(_like, leaves, packing.arrays(memory)))
        return Cycled(state, notes[:, loops.FIGURES].T.tolist())


@functools.cache
def _noting(function: Callable[..., Turn]) -> Callable[..., tuple[Symbol, Any]]:
    """The function, with its results as `loops.cycle` reads them."""

    def noted(*arguments: Any) -> tuple[Symbol, Any]:
        state, is_last, figures = function(*arguments)
        state = _mapped(_as_symbol, state)
        if flattened(state, []) != flattened(arguments[-1], []):
            raise Unrecordable("Its state changes form.")
        gives_up = functools.reduce(operator.or_, current.get().unlikely, False)
        notes = namespace.full((loops.NOTES,), 0.0, np.float64)
        for place, note in enumerate([gives_up, is_last, *figures]):
            notes[place] = note
        return notes, state

    return noted


def _mapped(function: Callable[..., Any], *values: Any) -> Any:
    """Apply it to the numbers and arrays of nested tuples that are alike."""
    leaves: list[list[Any]] = [[] for _ in values]
    forms = [flattened(*pair, number=_NUMBER) for pair in zip(values, leaves, strict=True)]
    return rebuilt(forms[0], [function(*alike) for alike in zip(*leaves, strict=True)])


def _like(before: Any, array: Any) -> Any:
    return type(before)(float(array)) if isinstance(before, int | float) else array


def _as_symbol(value: Any) -> Symbol:
    return value if isinstance(value, Symbol) else Symbol(view_of(value, np.dtype(np.float64)))


@decisions.select.register(Symbol)
def _select(condition: Symbol, chosen: Any, otherwise: Any) -> Any:
    return _mapped(
        lambda a, b: a if a is b else namespace.where(condition, a, b), chosen, otherwise
    )


@decisions.unlikely.register(Symbol)
def _unlikely(condition: Symbol) -> bool:
    current.get().unlikely.append(condition)
    return False


decisions.as_number.register(Symbol, lambda x: namespace.astype(x, np.float64, copy=False))
decisions.root.register(Symbol, namespace.sqrt)
