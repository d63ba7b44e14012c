"""Contractions of 1, or of the model itself, over all cells without visiting them."""

import functools
from dataclasses import dataclass

from ..backends import Array, Backend, Blocks
from .contraction import Memo, contract
from .einsum import Model, among, distinct, without

Operand = tuple[str, Array]


@dataclass(frozen=True)
class Moments:
    """The tensor of ones, or the model of `reference`, times `weights` that vary in some modes.

    Each block is first summed over the modes that it alone carries: for ones that gives column
    sums, and for the model Gram matrices.
    """

    backend: Backend
    model: Model
    reference: Blocks | None = None
    weights: tuple[Operand, ...] = ()

    @classmethod
    def of_power(
        cls,
        backend: Backend,
        model: Model,
        reference: Blocks,
        power: float,
        weights: tuple[Operand, ...] = (),
    ) -> "Moments":
        """The model of `reference` to the power 0 or 1."""
        return cls(backend, model, reference if power else None, weights)

    def onto(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        """The contraction with every block but `k`; it broadcasts to that block's shape."""
        operands = self._operands(blocks, memo, left_out=k)
        if self.reference is not None:
            operands.append((self.model.twin(self.model.terms[k]), self.reference[k]))
        return self._contract(operands, self.model.terms[k])

    def squared(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        """The contraction with every block but factor `k`, which the reference lacks too."""
        return self._contract(self._operands(blocks, memo, left_out=k), self.model.hessian_term(k))

    def total(self, blocks: Blocks) -> Array:
        """The contraction with the whole model of `blocks`."""
        return self._contract(self._operands(blocks, Memo(), left_out=None), "")

    def _operands(self, blocks: Blocks, memo: Memo, left_out: int | None) -> list[Operand]:
        operands = list(self.weights)
        for j, block in enumerate(blocks):
            if j != left_out:
                inputs = [block] if self.reference is None else [block, self.reference[j]]
                summed = functools.partial(self._summed, j, block)
                operands += memo.get(("moment", j, len(inputs)), inputs, summed)
        return operands

    def _summed(self, j: int, block: Array) -> list[Operand]:
        term, varying = self.model.terms[j], "".join(modes for modes, _ in self.weights)
        operands = [(term, block)]
        if self.reference is not None:
            operands.append((self.model.twin(term), self.reference[j]))
        kept = _kept(self.model, j, varying, self.reference is not None)
        return operands if kept is None else [(kept, self._contract(operands, kept))]

    def _contract(self, operands: list[Operand], output: str) -> Array:
        terms, arrays = zip(*operands, strict=True)
        return contract(self.backend, terms, output, *arrays)


@dataclass(frozen=True)
class Grams:
    """The curvature of a sum of squares, whose `weights` vary in some modes or in none."""

    backend: Backend
    model: Model
    weights: tuple[Operand, ...] = ()

    def of_rows(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        return Moments(self.backend, self.model, blocks, self.weights).squared(k, blocks, memo)

    def times(self, k: int, blocks: Blocks, memo: Memo) -> Array:
        return Moments(self.backend, self.model, blocks, self.weights).onto(k, blocks, memo)


@functools.lru_cache(maxsize=256)
def _kept(model: Model, j: int, varying: str, with_twin: bool) -> str | None:
    """The indices that remain once block `j` is summed, or None if it is best left whole."""
    term, every = model.terms[j], "".join(model.terms) + varying
    private = "".join(mode for mode in among(term, model.modes) if every.count(mode) == 1)
    if with_twin and model.size_of(without(term, private)) > max(256, model.size_of(private)):
        return None  # its Gram matrix would be larger than the block
    indices = distinct(term + model.twin(term)) if with_twin else term
    return without(indices, private) if private else None
