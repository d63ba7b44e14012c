"""What is asked of the data: a model, what is known of it, and the penalties on the rest."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..checks import mode_number
from ..inputs.source import Slices
from ..model import Model
from ..settings import Settings
from ..solver.shapes.constraint import Constraint
from ..solver.updates.strengths import Strengths
from .blocks import HostBlocks, Mask
from .names import Names


@dataclass(frozen=True, eq=False)
class Task:
    model: Model
    fixed: tuple[Mask, ...]  # for each block: one truth for all its entries, or a mask of them
    given: HostBlocks | None = None  # NaN where a start is to be drawn
    strengths: tuple[Strengths, ...] = ()  # of each block; empty if none has a penalty
    names: Names | None = None  # of the components
    constraints: tuple[Constraint, ...] = ()  # of each block, if it has any of the shapes' options

    @classmethod
    def to_judge(cls, model: Model) -> "Task":
        return cls(model, (np.array(True),) * len(model.terms))

    @functools.cached_property
    def free(self) -> tuple[int, ...]:
        """The blocks that may change, in whole or in part."""
        return tuple(k for k, mask in enumerate(self.fixed) if not mask.all())

    @property
    def has_fixed_entries(self) -> Mask:
        """For each component of CP."""
        masks = map(np.broadcast_to, self.fixed, self.model.block_shapes)
        return np.any([mask.any(axis=0) for mask in masks], axis=0)

    def having(self, kind: str) -> list[int]:
        """The blocks under one kind of constraint."""
        return [k for k, constraint in enumerate(self.constraints) if getattr(constraint, kind)]

    def is_shaped(self, k: int) -> bool:
        """Whether the entries of a column or of a row of block `k` hang together."""
        is_smooth = bool(self.strengths) and self.strengths[k].smooth is not None
        return is_smooth or k in self.having("joins_entries")

    def only_for(self, k: int) -> "Task":
        """With all other blocks fixed."""
        fixed = tuple(mask if j == k else np.array(True) for j, mask in enumerate(self.fixed))
        strengths = [given if j == k else Strengths() for j, given in enumerate(self.strengths)]
        return replace(self, fixed=fixed, strengths=if_any(strengths))

    def at(self, slices: Slices) -> "Task":
        """For some slices of the data."""
        model, shape = self.model, enumerate(self.model.shape)
        return replace(
            self,
            model=model.resized([len(slices[m]) if m in slices else n for m, n in shape]),
            fixed=tuple(rows_at(model, self.fixed, slices)),
            given=self.given and rows_at(model, self.given, slices),
        )


def rows_at(model: Model, blocks: Sequence[Any], slices: Slices) -> list[Any]:
    """The parts of the blocks that these slices of the data depend on."""
    parts = list(blocks)
    for mode, rows in slices.items():
        for k in model.holders(mode):
            if parts[k].ndim:
                parts[k] = parts[k].take(rows, model.terms[k].index(model.modes[mode]))
    return parts


def if_any(strengths: Sequence[Strengths]) -> tuple[Strengths, ...]:
    return tuple(strengths) if any(of_block.any for of_block in strengths) else ()


def strengths_for(
    model: Model, settings: Settings, mode_names: Sequence[str] | None, free: Sequence[int]
) -> list[Strengths]:
    by_kind = [_strengths(*item, model, mode_names, free) for item in settings.penalties.items()]
    blocks = range(len(model.terms))
    return [Strengths(*(given.get(k) or None for given in by_kind)) for k in blocks]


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
