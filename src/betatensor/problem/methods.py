"""Which methods can fit a problem, and which of them "auto" begins with."""

import math
from typing import NamedTuple

from ..checks import fits_in_memory
from ..layouts.estimates import Prices
from ..model import Model
from .dataset import Dataset

_LOW_PRICE, _HIGH_PRICE = 2.5, 20.0  # of a Newton iteration, in J-CoMM's
_LOW_IN_A_RACE = 5.0  # Newton's early losses say more of where a run will end

# The numbers that Newton may hold: for each entry of a block, for each nonzero cell, or in all.
_PER_ENTRY, _PER_CELL, _MODEST_ENTRIES = 8, 2, 2**21
# From so many unknowns, a copy of them is dear: a fit then keeps as few as it can.
_VAST_ENTRIES, _PER_VAST_ENTRY = 2**23, 3


class Methods(NamedTuple):
    first: str
    for_one_factor: str  # where all other blocks are fixed: there Newton's steps end exactly
    newton_price: float = math.inf  # finite if Newton may take over later

    @classmethod
    def of(cls, method: str, prices: Prices, model: Model, dataset: Dataset) -> "Methods":
        if method == "newton":
            remedy = "method='newton' needs that for its Hessians. Use method='jcomm'."
            fits_in_memory((int(prices.hessian_entries),), 8, remedy)
        if method != "auto":
            return cls(method, method)
        of_the_data = _PER_CELL * dataset.survey.nonzeros * (not dataset.source.is_sharded)
        room = max(_PER_ENTRY * model.entries, of_the_data, _MODEST_ENTRIES)
        room = _PER_VAST_ENTRY * model.entries if is_vast(model) else room
        if prices.hessian_entries > room:
            one_side_fits = model.kind == "cp" and prices.hessian_entries / 2 <= room
            return cls("jcomm", "newton" if one_side_fits else "jcomm")
        # Tucker's passes are planned for one method, and each step of its core would wait for Dask.
        if model.kind == "tucker" and (dataset.source.is_sharded or prices.of_newton > _HIGH_PRICE):
            return cls("jcomm", "jcomm")
        if prices.of_newton <= (_LOW_IN_A_RACE if dataset.settings.searches else _LOW_PRICE):
            return cls("newton", "newton")
        return cls("jcomm", "newton", prices.of_newton)

    @property
    def expects_newton(self) -> bool:
        return self.first == "newton" or self.newton_price < math.inf


def is_vast(model: Model) -> bool:
    return model.entries > _VAST_ENTRIES


def method_for(dataset: Dataset, model: Model) -> str:
    """The method that the settings mean. "auto" leaves the choice of J-CoMM or Newton open."""
    settings = dataset.settings
    obstacle = settings.obstacle_to_hals or _obstacle_to_hals(dataset, model)
    settings.check_hals(obstacle)
    if settings.method == "newton" and model.kind == "einsum":
        raise ValueError(
            f"method='newton' needs a CP or Tucker model, not {model.subscripts!r}. "
            "Leave method out to use multiplicative updates."
        )
    if settings.method != "auto":
        return settings.method
    if settings.has_shapes:
        return "newton" if obstacle else "hals"
    is_tuned = settings.extrapolate != "auto" or settings.inner_sweeps > 1
    if is_tuned or model.kind == "einsum" or not settings.max_iter:
        return "jcomm" if is_tuned or obstacle else "hals"
    return "auto" if obstacle else "hals"


def _obstacle_to_hals(dataset: Dataset, model: Model) -> str | None:
    """HALS needs all the rows of a factor to share one Gram matrix."""
    if model.kind == "einsum":
        return f"a CP or Tucker model, not {model.subscripts!r}"
    if dataset.source.weights is not None:
        return "cells of equal weight, but there are cell_weights"
    if holes := math.prod(model.shape) - dataset.survey.observed:
        return f"every cell to be observed, but {holes} are missing or masked"
    return None
