"""Some blocks of a model, contracted pair by pair into one matrix.

Going up the tree gives the matrix. Going down carries a product with the data back onto one
block. Both reuse what an update has left unchanged, so blocks share most of the work.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any

import opt_einsum

from ..backends import Array, Backend, Blocks
from . import costs
from .contraction import Memo, contract, path_search
from .einsum import Model, among, without


@dataclass(frozen=True)
class Node:
    indices: str
    blocks: tuple[int, ...]
    children: tuple["Node", ...]


@dataclass(frozen=True)
class Tree:
    """The contraction of `root.blocks` into a matrix of `rows` by `columns`."""

    model: Model
    root: Node
    rows: str
    columns: str

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.root.blocks

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        return self.model.size_of(self.rows), self.model.size_of(self.columns)

    @functools.cached_property
    def axes(self) -> str:
        """The indices of the matrix, before it is flattened."""
        return self.model.with_axes(self.rows + self.columns)

    @property
    def cost(self) -> float:
        return _cost(self.model, self.root)

    def matrix(self, backend: Backend, blocks: Blocks, memo: Memo) -> Array:
        if not self.blocks:
            return backend.xp.ones((1, 1), dtype=backend.dtype, device=backend.device)

        def compute() -> Array:
            return backend.compact(self.unfolded(backend, blocks, memo), self.shape)

        return memo.get((self.rows, self.root), [blocks[k] for k in self.blocks], compute)

    def unfolded(self, backend: Backend, blocks: Blocks, memo: Memo) -> Array:
        """The matrix with its `axes`, in whatever strides they have."""
        value = self.value(backend, self.root, blocks, memo)
        return contract(backend, [self.root.indices], self.axes, value)

    def value(self, backend: Backend, node: Node, blocks: Blocks, memo: Memo) -> Array:
        def compute() -> Array:
            combined = self._combine(backend, node, blocks, memo)
            return backend.compact(combined, combined.shape)

        return memo.get((node.indices, node.blocks), [blocks[k] for k in node.blocks], compute)

    def _combine(self, backend: Backend, node: Node, blocks: Blocks, memo: Memo) -> Array:
        if not node.children:
            (k,) = node.blocks
            return contract(backend, [self.model.terms[k]], node.indices, blocks[k])
        values = [self.value(backend, child, blocks, memo) for child in node.children]
        return contract(backend, [child.indices for child in node.children], node.indices, *values)


class Pullback:
    """A matrix shaped like a tree's, to be contracted with all of its blocks but one."""

    def __init__(self, backend: Backend, tree: Tree, matrix: Array) -> None:
        self._backend, self._tree = backend, tree
        indices = tree.axes
        self._top = backend.xp.reshape(matrix, tree.model.shape_of(indices))
        if indices != tree.root.indices:
            ordered = contract(backend, [indices], tree.root.indices, self._top)
            self._top = backend.compact(ordered, ordered.shape)
        self._steps = Memo()

    def onto(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        """The contraction with every block but `k`; it broadcasts to that block's shape."""
        node, carried = self._tree.root, self._top
        while node.children:
            child, other = node.children if k in node.children[0].blocks else node.children[::-1]
            operands = carried, self._tree.value(self._backend, other, blocks, memo)
            descend = functools.partial(self._descend, node, child, other, *operands)
            node, carried = child, self._steps.get(child.blocks, operands, descend)
        return contract(self._backend, [node.indices], self._tree.model.terms[k], carried)

    def _descend(self, node: Node, child: Node, other: Node, carried: Array, value: Array) -> Array:
        """Contract what was `carried` to `node` with the `value` of its `other` child."""
        result = contract(
            self._backend, [node.indices, other.indices], child.indices, carried, value
        )
        return self._backend.compact(result, result.shape)


@functools.lru_cache(maxsize=1024)
def plan_tree(model: Model, blocks: tuple[int, ...], rows: str, columns: str) -> Tree:
    indices = model.with_axes(rows + columns)
    if len(blocks) < 2:
        return Tree(model, Node(indices, blocks, ()), rows, columns)
    if without(model.indices_of(blocks), indices):
        # With the modes last, no matrix product on the way needs a transposition.
        indices = without(indices, model.modes) + among(indices, model.modes)
    in_order = _node(model, functools.reduce(lambda a, b: (a, b), list[Any](blocks)), indices)
    root = in_order
    if len(blocks) > 2:
        cheapest = _node(model, _cheapest_pairing(model, blocks, indices), indices)
        # In the order of the updates, each product on the way down is needed only once.
        if 2 * _cost(model, cheapest) < _cost(model, in_order):
            root = cheapest
    return Tree(model, root, rows, columns)


def _cheapest_pairing(model: Model, blocks: tuple[int, ...], output: str) -> Any:
    terms = [model.terms[k] for k in blocks]
    path, _ = opt_einsum.contract_path(
        f"{','.join(terms)}->{output}",
        *map(model.shape_of, terms),
        shapes=True,
        optimize=path_search(len(terms)),
    )
    pending: list[Any] = list(blocks)
    for step in path:
        taken = [pending.pop(position) for position in sorted(step, reverse=True)]
        pending.append(functools.reduce(lambda a, b: (b, a), taken))
    return pending[0]


def _leaves(pairing: Any) -> tuple[int, ...]:
    return (pairing,) if isinstance(pairing, int) else _leaves(pairing[0]) + _leaves(pairing[1])


def _node(model: Model, pairing: Any, indices: str) -> Node:
    if isinstance(pairing, int):
        return Node(indices, (pairing,), ())
    of_parts = [model.indices_of(_leaves(part)) for part in pairing]
    # The summed indices, then the parent's order: a matrix product then needs no transposition.
    summed = model.with_axes(without(among(*of_parts), indices))
    children = (
        _node(model, part, summed + among(indices, of_part))
        for part, of_part in zip(pairing, of_parts, strict=True)
    )
    return Node(indices, _leaves(pairing), tuple(children))


def _cost(model: Model, node: Node) -> float:
    """Nanoseconds to go up the tree once."""
    cost = costs.MOVE * model.size_of(node.indices)
    if node.children:
        first, second = (child.indices for child in node.children)
        batched = among(among(first, second), node.indices)
        cost += (costs.EINSUM if batched else costs.BLAS) * model.size_of({*first, *second})
    return cost + math.fsum(_cost(model, child) for child in node.children)
