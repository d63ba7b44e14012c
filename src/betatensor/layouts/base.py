"""What the solver asks of a layout, and what it gets back."""

from collections.abc import Hashable, Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from ..backends import Array, Backend, Blocks
from ..divergence import Divergence
from ..model import Model
from ..model.contraction import Memo
from ..model.curvature import Curvature, SideCurvature
from ..model.moments import Grams, Moments, Operand
from ..model.tree import Pullback, Tree


class PQ(NamedTuple):
    """One thing for the tensor P and one for Q. Either is None where a pass has no use for it."""

    p: Any = None
    q: Any = None

    def present(self) -> dict[str, Any]:
        return {name: item for name, item in self._asdict().items() if item is not None}


class Request(NamedTuple):
    """One pass: P and Q are those of `reference`, and meet χ₁ and χ₂ of the other blocks."""

    reference: Blocks
    chi1: Blocks
    chi2: Blocks
    targets: tuple[int, ...]
    with_loss: bool
    signed: bool = False  # whether its products may be negative, which no update's are
    curved: bool = False  # whether it asks for the terms of `Quadratic` in place of P and Q


class Products(Protocol):
    """The small results of a pass. They serve its targets while no other block changes."""

    @property
    def loss(self) -> Array:
        """None unless it was requested."""

    def onto(self, k: int, chi1: Blocks, chi2: Blocks | None, memo: Memo) -> tuple[Array, Array]:
        """The numerator and the denominator of block `k`. Without χ₂ the denominator is 0."""

    def curvature(self, k: int, blocks: Blocks, memo: Memo) -> Array | None:
        """After a curved pass: the Hessians of a factor's rows, or the core's times the core.

        It is None if no cell has any.
        """


class Layout(Protocol):
    """Layouts are named tuples of arrays and settings, so that JAX can take them as arguments."""

    @property
    def divergence(self) -> Divergence: ...

    def arranged(self, block: Array) -> Array:
        """The same block, stored in the order in which its products come."""

    def pass_of(self, k: int, curved: bool = False) -> Hashable:
        """Consecutive blocks with the same answer can be the targets of one pass."""

    def make_pass(self, request: Request, memo: Memo) -> Products: ...


class Term(Protocol):
    def onto(self, k: int, blocks: Blocks, memo: Memo) -> Array: ...


class Terms(NamedTuple):
    """Products as a term of P and of Q for each target. An absent term is 0."""

    loss: Array
    p: Mapping[int, Term]
    q: Mapping[int, Term]
    curvatures: Mapping[int, Curvature] = MappingProxyType({})

    @classmethod
    def of(
        cls, backend: Backend, loss: Array, products: Iterable[tuple[Tree, PQ]], curved: bool
    ) -> "Terms":
        """From the products of P and Q that fell onto the matrices of some trees."""
        p: dict[int, Term] = {}
        q: dict[int, Term] = {}
        curvatures: dict[int, Curvature] = {}
        for tree, onto in products:
            if onto.p is not None:
                p |= dict.fromkeys(tree.blocks, Pullback(backend, tree, onto.p))
            if onto.q is not None and curved:
                curvatures |= dict.fromkeys(tree.blocks, SideCurvature(backend, tree, onto.q))
            elif onto.q is not None:
                q |= dict.fromkeys(tree.blocks, Pullback(backend, tree, onto.q))
        return cls(loss, p, q, curvatures)

    def with_closed_form(
        self,
        divergence: Divergence,
        model: Model,
        request: Request,
        weights: tuple[Operand, ...] = (),
    ) -> "Terms":
        """With the terms of Q at β = 1 or 2, which take no pass."""
        backend, targets = divergence.backend, request.targets
        if request.curved and divergence.beta == 2:
            return self._replace(curvatures=dict.fromkeys(targets, Grams(backend, model, weights)))
        q = Moments.of_power(backend, model, request.reference, divergence.beta - 1, weights)
        return self._replace(q=dict.fromkeys(targets, q))

    def onto(self, k: int, chi1: Blocks, chi2: Blocks | None, memo: Memo) -> tuple[Array, Array]:
        numerator = self.p[k].onto(k, chi1, memo) if k in self.p else 0.0
        if chi2 is None or k not in self.q:
            return numerator, 0.0
        return numerator, self.q[k].onto(k, chi2, memo)

    def curvature(self, k: int, blocks: Blocks, memo: Memo) -> Array | None:
        if (found := self.curvatures.get(k)) is None:
            return None
        return (found.times if k == found.model.core_block else found.of_rows)(k, blocks, memo)


def divergence_for(layout: Layout, curved: bool) -> Divergence:
    return layout.divergence.quadratic if curved else layout.divergence
