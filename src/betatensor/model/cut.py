"""The cut: data as a matrix of leading by trailing modes, and the model as Lᵀ·R."""

import functools
import itertools
from dataclasses import dataclass

from . import costs
from .curvature import cost_of_curvature
from .einsum import Model, among
from .pairs import pair_count
from .tree import Tree, plan_tree

LEFT, RIGHT = 0, 1

_MODEST_SIDES = 2**25  # entries; an iteration holds about five arrays of their size


@dataclass(frozen=True)
class Cut:
    """Two trees, each a matrix of the shared indices by its own modes."""

    sides: tuple[Tree, Tree]

    @classmethod
    def at(cls, model: Model, leading: int, left_blocks: tuple[int, ...]) -> "Cut":
        right_blocks = tuple(k for k in range(len(model.terms)) if k not in left_blocks)
        bond = among(model.indices_of(left_blocks), model.indices_of(right_blocks))
        left = plan_tree(model, left_blocks, bond, model.modes[:leading])
        return cls((left, plan_tree(model, right_blocks, bond, model.modes[leading:])))

    @property
    def model(self) -> Model:
        return self.sides[LEFT].model

    @property
    def leading(self) -> int:
        """How many modes make up the rows."""
        return len(self.sides[LEFT].columns)

    @property
    def width(self) -> int:
        return self.sides[LEFT].shape[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self.sides[LEFT].shape[1], self.sides[RIGHT].shape[1]

    @property
    def entries(self) -> int:
        return self.width * sum(self.shape)

    def side_of(self, k: int) -> int:
        return LEFT if k in self.sides[LEFT].blocks else RIGHT

    def for_model(self, model: Model) -> "Cut":
        """The same cut for another shape."""
        return Cut.at(model, self.leading, tuple(sorted(self.sides[LEFT].blocks)))

    def cost(self, walk: costs.Walk) -> float:
        """Nanoseconds for an iteration."""
        passes = len(list(itertools.groupby(range(len(self.model.terms)), self.side_of)))
        per_cell = passes * (walk.cell + 3 * walk.multiply_add * self.width)
        trees = costs.TREE_WALKS * sum(side.cost for side in self.sides)
        if walk.curved:  # the pairs take Q's place
            per_cell += passes * walk.multiply_add * (pair_count(self.width) - self.width)
            trees += self.curvature.nanoseconds
        return per_cell * self.shape[0] * self.shape[1] + trees

    @property
    def curvature(self) -> costs.Cost:
        return costs.Cost.total(
            cost_of_curvature(side, pair_count(self.width)) for side in self.sides
        )


def possible_cuts(model: Model) -> list[Cut]:
    """Each cut that splits no block; failing that, the whole model as one side."""
    cuts = []
    modes = [among(term, model.modes) for term in model.terms]
    cores = tuple(k for k, carried in enumerate(modes) if not carried)
    for leading in range(1, len(model.modes)):
        if not model.with_axes(model.modes[leading - 1]):
            continue  # the same matrix as the cut before, and slow to plan at such an order
        on_left = [among(carried, model.modes[:leading]) for carried in modes]
        if any(part not in ("", carried) for part, carried in zip(on_left, modes, strict=True)):
            continue
        factors = tuple(k for k, part in enumerate(on_left) if part)
        for left_blocks in dict.fromkeys([tuple(sorted(factors + cores)), factors]):
            cuts.append(Cut.at(model, leading, left_blocks))
    return cuts or [Cut.at(model, len(model.modes), tuple(range(len(model.terms))))]


@functools.lru_cache(maxsize=256)
def plan_cut(model: Model, walk: costs.Walk = costs.ARRAYS) -> Cut:
    """The cheapest cut whose sides are of modest size; failing that, the leanest."""
    cuts = possible_cuts(model)
    return min(cuts, key=lambda cut: (max(cut.entries, _MODEST_SIDES), cut.cost(walk)))
