"""The names of CP's components."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..checks import one_or_several, suggestion
from ..labels import Axis
from ..messages import listed

Names = tuple[str | None, ...]  # those that the user gave; None for a component without one


def names_in(columns: Sequence[Axis], rank: int) -> Names | None:
    """From the columns of some factors, each of which holds the first components."""
    names: list[str | None] = [None] * rank
    for axis in columns:
        if axis.labels is None or axis.is_numbered:
            continue
        for k, name in enumerate(map(str, axis.labels.tolist())):
            if names[k] not in (None, name):
                raise ValueError(
                    f"init calls component {k} both {names[k]!r} and {name!r}. "
                    "Give its tables the same columns, in the same order."
                )
            names[k] = name
    given = Counter(name for name in names if name is not None)
    if repeated := [repr(name) for name, count in given.items() if count > 1]:
        raise ValueError(
            f"init has several components called {listed(repeated, most=3)}. Rename them."
        )
    return tuple(names) if given else None


def completed(names: Names | None, rank: int) -> list[str]:
    """A component without a name goes by its position."""
    given, whole = names or (None,) * rank, []
    for k, name in enumerate(given):
        if name is None:
            name = str(k)
            while name in given:
                name += "_"
        whole.append(name)
    return whole


def positions_of(argument: str, which: Any, rank: int, names: Names | None) -> list[int]:
    """Of one component or several, each given by its position or its name."""
    known, positions = completed(names, rank), []
    for entry in one_or_several(which):
        if isinstance(entry, str):
            if entry not in known:
                raise ValueError(
                    f"{argument} names the component {entry!r}, but there is none of that name."
                    f"{suggestion(entry, known)} The names are {listed(map(repr, known), most=8)}."
                )
            positions.append(known.index(entry))
        elif isinstance(entry, bool) or not isinstance(entry, int | np.integer):
            raise TypeError(f"{argument} must give components by position or name, not {entry!r}.")
        elif not -rank <= entry < rank:
            raise ValueError(
                f"{argument} has the component {entry}, but positions run from 0 to {rank - 1}."
            )
        else:
            positions.append(int(entry) % rank)
    return list(dict.fromkeys(positions))
