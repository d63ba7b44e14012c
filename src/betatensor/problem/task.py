"""Which blocks a fit may change, and how strongly each is penalised."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..checks import mode_number
from ..model import Model
from ..options import Settings


class Strengths(NamedTuple):
    """Of one block: each a number, or an array that broadcasts to it. None is no penalty."""

    l1: Any = None
    ridge: Any = None

    @property
    def any(self) -> bool:
        return self.l1 is not None or self.ridge is not None


class Unknowns(NamedTuple):
    free: tuple[int, ...]
    strengths: tuple[Strengths, ...] = ()  # of each block; empty if none has a penalty
    pins: Mapping[int, NDArray[np.bool_]] = {}  # the fixed entries of blocks that are free in part

    @classmethod
    def of(
        cls,
        free: Sequence[int],
        strengths: Sequence[Strengths],
        pins: Mapping[int, NDArray[np.bool_]] | None = None,
    ) -> "Unknowns":
        penalised = tuple(strengths) if any(own.any for own in strengths) else ()
        return cls(tuple(free), penalised, pins or {})


def strengths_for(
    model: Model, settings: Settings, mode_names: Sequence[str] | None, free: Sequence[int]
) -> list[Strengths]:
    l1 = _strengths("l1", settings.l1, model, mode_names, free)
    ridge = _strengths("ridge", settings.ridge, model, mode_names, free)
    return [Strengths(l1.get(k) or None, ridge.get(k) or None) for k in range(len(model.terms))]


def _strengths(
    name: str, given: Any, model: Model, mode_names: Sequence[str] | None, free: Sequence[int]
) -> dict[int, float | None]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(free, given)
    found = by_block(name, given, model, mode_names)
    for key, (k, strength) in zip(given, found.items(), strict=True):
        if strength and k not in free:
            raise ValueError(
                f"{name} has the key {key!r}, but that factor or core is fixed. Leave it out."
            )
    return found


def by_block(
    name: str, given: Mapping[Any, Any], model: Model, mode_names: Sequence[str] | None
) -> dict[int, Any]:
    """Without `mode_names`, the keys of the option name blocks and not modes."""
    found = {}
    for key, value in given.items():
        k = block_number(f"each key of {name}", key, model, mode_names)
        if k in found:
            raise ValueError(f"{name} names one factor twice, once as {key!r}. Give it once.")
        found[k] = value
    return found


def block_number(name: str, key: Any, model: Model, mode_names: Sequence[str] | None) -> int:
    if isinstance(key, str) and key == "core" and model.core_block is not None:
        return model.core_block
    if mode_names is None:
        return mode_number(name, key, len(model.terms), (), "a block")
    return model.factor_blocks[mode_number(name, key, len(model.shape), mode_names)]
