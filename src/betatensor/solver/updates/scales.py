"""The ways in which scale can move between blocks and leave the model as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...model import Model
from ...model.einsum import among, without

Floats = NDArray[np.float64]


class Link(NamedTuple):
    """A held block has unit length at each value of `indices`, and `receiver` takes its scale."""

    held: int
    receiver: int
    indices: str


class Group(NamedTuple):
    """Penalised blocks that can trade scale at each value of `indices`."""

    blocks: tuple[int, ...]
    indices: str


@dataclass(frozen=True)
class Scales:
    model: Model
    links: tuple[Link, ...]  # each block receives before it gives
    groups: tuple[Group, ...]

    @classmethod
    def of(cls, model: Model, free: Sequence[int], penalised: Sequence[int]) -> "Scales":
        return cls(model, _links(model, free, penalised), _groups(model, penalised))

    @property
    def held(self) -> list[int]:
        return [link.held for link in self.links]


def _links(model: Model, free: Sequence[int], penalised: Sequence[int]) -> tuple[Link, ...]:
    """Work outwards from the penalised blocks, along shared components wherever there are any."""
    components = [without(term, model.modes) for term in model.terms]
    reached, links = list(penalised), []
    while waiting := [k for k in free if k not in reached]:
        possible = (
            Link(k, receiver, among(components[k], components[receiver]))
            for receiver in reached
            for k in waiting
        )
        link = next((link for link in possible if link.indices), Link(waiting[0], reached[0], ""))
        links.append(link)
        reached.append(link.held)
    return tuple(reversed(links))


def _groups(model: Model, penalised: Sequence[int]) -> tuple[Group, ...]:
    shared = {tuple(penalised): ""}  # one factor can always move between any blocks
    for index in model.indices_of(penalised):
        holders = tuple(k for k in penalised if index in model.terms[k])
        shared[holders] = shared.get(holders, "") + index
    return tuple(Group(*item) for item in shared.items() if len(item[0]) > 1)


def unit_columns(factor: Floats) -> tuple[Floats, Floats]:
    """Columns that sum to 1, and their former sums. A column of zeros becomes constant."""
    sums, constant = factor.sum(axis=0), np.full_like(factor, 1 / len(factor))
    return np.divide(factor, sums, out=constant, where=sums > 0), sums
