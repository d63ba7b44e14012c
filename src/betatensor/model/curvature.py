"""A Hessian for each row of a side, carried onto the blocks that the side is made of."""

import functools
import math
from collections.abc import Iterable
from typing import Protocol

from ..backends import Array, Backend, Blocks
from . import costs
from .contraction import Memo, contract
from .einsum import Model, among, without
from .pairs import in_both_orders, pair_count, pairs
from .tree import Pullback, Tree, plan_tree


class Curvature(Protocol):
    @property
    def model(self) -> Model: ...

    def of_rows(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        """The Hessians of factor `k`, as rank × rank × rows. Rows may share one."""

    def times(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        """The Hessian of block `k`, which is never formed, times `blocks[k]`."""


class SideCurvature:
    """`matrix` is shaped like the tree's, with a pair of components in place of each one."""

    def __init__(self, backend: Backend, tree: Tree, matrix: Array) -> None:
        self._backend, self._tree, self.model = backend, tree, tree.model
        self._axis = 0 if without(tree.rows, tree.model.modes) else 1  # of the components
        self._matrix = backend.xp.reshape(matrix, (matrix.shape[0], -1))

    def of_rows(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        if self.model.kind == "cp":
            return self._of_cp_rows(k, blocks, memo)
        model, term = self.model, self.model.terms[k]
        operands, twin = [self._square], model.twin
        if others := [j for j in self._tree.blocks if j != k]:
            # How the side depends on the factor. It meets the Hessians from both directions.
            kept = among(model.indices_of(others), self._tree.axes + term)
            kept = without(kept, model.modes) + among(model.modes, kept)
            terms = [model.terms[j] for j in others]
            slope = contract(self._backend, terms, kept, *(blocks[j] for j in others))
            operands += [(kept, slope), (twin(kept), slope)]
        inputs, arrays = zip(*operands, strict=True)
        return contract(self._backend, inputs, model.hessian_term(k), *arrays)

    def times(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        backend, tree, (indices, square) = self._backend, self._tree, self._square
        side = tree.value(backend, tree.root, blocks, memo)
        inputs = [indices, self.model.twin(tree.root.indices)]
        product = contract(backend, inputs, tree.axes, square, side)
        return Pullback(backend, tree, product).onto(k, blocks, memo)

    def _of_cp_rows(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        backend, others = self._backend, [j for j in self._tree.blocks if j != k]
        by_pair = self._pullback.onto(k, _with_paired(backend, blocks, others, memo), Memo()).mT
        rank = blocks[k].shape[1]
        return backend.xp.reshape(in_both_orders(backend, by_pair, rank, 0), (rank, rank, -1))

    @functools.cached_property
    def _pullback(self) -> Pullback:
        return Pullback(self._backend, _paired_cp(self._tree), self._matrix)

    @functools.cached_property
    def _square(self) -> tuple[str, Array]:
        """The Hessians in full, and their indices."""
        tree, model, square = self._tree, self.model, self._matrix
        width = tree.shape[self._axis]
        if square.shape[self._axis] != width**2:
            square = in_both_orders(self._backend, square, width, self._axis)
        shared, modes = without(tree.axes, model.modes), among(tree.axes, model.modes)
        indices, shape = shared + model.twin(shared), 2 * model.shape_of(shared)
        if self._axis == 0:
            return indices + modes, self._backend.xp.reshape(square, shape + model.shape_of(modes))
        return modes + indices, self._backend.xp.reshape(square, model.shape_of(modes) + shape)


def paired_side(backend: Backend, side: Tree, blocks: Blocks, memo: Memo) -> Array:
    """The product of each pair of the side's rows."""
    if side.model.kind != "cp" or len(side.blocks) < 2:
        return pairs(backend, side.matrix(backend, blocks, memo), axis=0)
    paired = _with_paired(backend, blocks, side.blocks, memo)
    return _paired_cp(side).matrix(backend, paired, Memo())


def cost_of_curvature(tree: Tree, columns: int) -> costs.Cost:
    """Of a tree whose matrix has this many `columns` of Hessians: all but the pass itself."""
    model = tree.model
    rows = model.size_of(among(tree.rows + tree.columns, model.modes))
    entries = 3 * rows * columns  # its pairs, its Hessians, and a copy on the way
    if model.core_block is None:
        return costs.Cost(costs.MOVE / 2 * entries * len(tree.blocks), entries + rows * columns)
    square = math.prod(tree.shape) ** 2 // rows
    products = sum(
        costs.CORE_STEPS if k == model.core_block else model.block_shapes[k][1] for k in tree.blocks
    )
    trees = 2 * costs.CORE_STEPS * tree.cost * (model.core_block in tree.blocks)
    moving = costs.MOVE / 2 * (entries + square)
    return costs.Cost(moving + costs.EINSUM / 2 * products * square + trees, entries + 2 * square)


def paired_columns(backend: Backend, factor: Array) -> Array:
    return pairs(backend, factor.mT, axis=0).mT


def _with_paired(backend: Backend, factors: Blocks, which: Iterable[int], memo: Memo) -> Blocks:
    paired = list(factors)
    for j in which:
        make = functools.partial(paired_columns, backend, factors[j])
        paired[j] = memo.get(("pairs", j), [factors[j]], make)
    return tuple(paired)


@functools.lru_cache(maxsize=64)
def _paired_cp(tree: Tree) -> Tree:
    """Pairs of CP's components are the components of another CP model, whose factors are small."""
    model = tree.model
    component = model.terms[0][-1]
    lengths = model.sizes | {component: pair_count(model.sizes[component])}
    paired = Model(model.terms, model.modes, tuple(lengths.items()))
    return plan_tree(paired, tree.blocks, tree.rows, tree.columns)
