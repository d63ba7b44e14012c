"""The settings that decide what an iteration computes, and the choice of a method."""

import math
from typing import NamedTuple

from ...backends import Array
from ...model import Model
from ...options import Settings
from ...problem.problem import Prepared
from .penalty import Penalty


class Rule(NamedTuple):
    model: Model
    method: str  # never "auto"
    inner_sweeps: int
    extrapolation: str
    eps: float
    free: tuple[int, ...]
    has_early_floor: bool = (
        False  # whether entries are kept from sinking during the first iterations
    )
    penalty: Penalty | None = None
    movable: tuple[Array | None, ...] = ()  # 0 at the fixed entries of blocks that are free in part
    newton_price: float = math.inf  # finite if J-CoMM may hand over to Newton

    def movable_in(self, k: int) -> Array | None:
        return self.movable[k] if self.movable else None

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


def rule_for(problem: Prepared, settings: Settings, free: tuple[int, ...]) -> Rule:
    eps = settings.eps or _default_eps(problem.layout.divergence.backend.precision, settings.beta)
    (first, for_one_factor, price), sweeps = problem.methods, settings.inner_sweeps
    rule = Rule(problem.model, first, sweeps, settings.extrapolate, eps, free, newton_price=price)
    if rule.moves_one_factor:
        rule = rule._replace(method=for_one_factor, newton_price=math.inf)
    return rule._replace(has_early_floor=rule.relaxes and settings.eps is None)


def _default_eps(precision: str, beta: float) -> float:
    # A zero cell costs about eps^β. Where that allows, float32 keeps clear of subnormal products.
    return 1e-10 if precision == "float32" and beta >= 1 else 1e-16
