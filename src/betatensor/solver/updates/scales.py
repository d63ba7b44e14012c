"""The ways in which scale can move between blocks and leave the model as it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...model import Model
from ...model.einsum import among, without


class Link(NamedTuple):
    """`giver` has unit length at each value of `indices`, and `receiver` takes its scale."""

    giver: int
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
    def at_unit_length(self) -> list[int]:
        return [link.giver for link in self.links]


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
        reached.append(link.giver)
    return tuple(reversed(links))


def _groups(model: Model, penalised: Sequence[int]) -> tuple[Group, ...]:
    shared = {tuple(penalised): ""}  # one factor can always move between any blocks
    for index in model.indices_of(penalised):
        holders = tuple(k for k in penalised if index in model.terms[k])
        shared[holders] = shared.get(holders, "") + index
    return tuple(Group(*item) for item in shared.items() if len(item[0]) > 1)
