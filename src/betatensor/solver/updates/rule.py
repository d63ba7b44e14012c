"""The settings that decide what an iteration computes."""

from typing import NamedTuple

from ...backends import Array
from ...model import Model
from ..shapes.constraint import Constraint
from .penalty import Penalty


class Rule(NamedTuple):
    model: Model
    method: str  # never "auto"
    inner_sweeps: int
    extrapolation: str
    eps: float
    free: tuple[int, ...]
    pass_nanoseconds: float = 0.0  # roughly; the more it is, the more sweeps are made of it
    has_early_floor: bool = False
    penalty: Penalty | None = None
    fixed: tuple[Array | None, ...] = ()  # 1 at the fixed entries of blocks that are free in part
    # For each block, if any has a shape or the loss is Huber's: then no step may multiply.
    constraints: tuple[Constraint, ...] = ()
    damping: float = 1.0  # the factor by which Newton's curvature is raised

    def constraint_on(self, k: int) -> Constraint:
        return self.constraints[k] if self.constraints else Constraint()

    def needs_the_host(self, k: int) -> bool:
        is_smooth = self.penalty is not None and self.penalty.strengths[k].smooth is not None
        return is_smooth or self.constraint_on(k).joins_entries

    def fixed_in(self, k: int) -> Array | None:
        return self.fixed[k] if self.fixed else None

    def has_ridge(self, k: int) -> bool:
        return self.penalty is not None and self.penalty.has_ridge(k)

    @property
    def moves_one_factor(self) -> bool:
        return len(self.free) == 1 and self.free[0] != self.model.core_block

    @property
    def is_quadratic(self) -> bool:
        """Whether its steps minimise quadratics, rather than multiply."""
        return self.method in ("hals", "newton")

    @property
    def relaxes(self) -> bool:
        """Whether multiplicative updates are over-relaxed, and sunken entries revived."""
        return self.extrapolation == "auto" and not self.is_quadratic
