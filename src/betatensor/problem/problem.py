"""From a source to a layout that the solver can use, with the figures that it needs besides."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..checks import fits_in_memory
from ..divergence import Divergence
from ..inputs.source import Source, is_sharded
from ..inputs.survey import Survey
from ..layouts.base import Layout
from ..layouts.building import Target
from ..layouts.engines import Fusing
from ..layouts.estimates import Prices
from ..layouts.local import LocalData
from ..model import Model
from ..options import Settings
from ..solver.iteration.switch import Choice
from .methods import method_for

_USUAL_ITERATIONS = 200  # until `tol` ends a fit; one with fewer unknowns than that ends sooner


class Surveyed(Protocol):
    survey: Survey
    weighted: bool

    def build(self, target: Target) -> Layout: ...


class TrueLoss(NamedTuple):
    """Brings losses of a layout to the data's own scale."""

    unit: float
    alpha: float

    def __call__(self, loss: Any) -> Any:
        return loss * self.unit / self.alpha


@dataclass(frozen=True)
class Prepared:
    """`layout` holds the data divided by `unit`, a power of two, so that no power overflows."""

    layout: Layout
    model: Model
    survey: Survey
    unit: float
    mean: float  # with negative cells as 0
    methods: Choice
    nanoseconds: float  # roughly, of the passes of an iteration

    @property
    def negligible_loss(self) -> float:
        """What rounding alone leaves of a perfect fit, in the layout's unit."""
        divergence = self.layout.divergence
        size = (self.mean / self.unit) ** divergence.beta if self.mean else 0.0
        return self.survey.weight * size * divergence.resolution**2

    @functools.cached_property
    def true_loss(self) -> TrueLoss:
        divergence = self.layout.divergence
        try:
            return TrueLoss(self.unit**divergence.beta, divergence.alpha)
        except OverflowError:
            return TrueLoss(math.inf, divergence.alpha)


def surveyed(source: Source, layout: str, threads: int | None, reused: bool = False) -> Surveyed:
    """`reused` says that more than one layout will be built from it."""
    if source.is_sharded:
        from ..sharded.source import ShardedSource  # imports Dask

        return ShardedSource(source, layout, threads, reused)
    if is_sharded(source.mask) or is_sharded(source.weights):
        raise TypeError(
            "mask or cell_weights is a Dask array, but x is not. Compute it, or chunk x as well."
        )
    return LocalData(source, layout, reused=reused)


def expected_iterations(settings: Settings, model: Model) -> int:
    """Of all the starts together."""
    usual = min(_USUAL_ITERATIONS, sum(map(math.prod, model.block_shapes)))
    per_start = min(settings.max_iter, usual) if settings.tol else settings.max_iter
    return (per_start + 1) * settings.n_starts


def prepare(data: Surveyed, model: Model, divergence: Divergence, settings: Settings) -> Prepared:
    survey, floor = data.survey, settings.floor
    survey.check(settings.alpha, settings.beta, floor)
    typical = max((survey.total + survey.below_zero) / max(survey.nonzeros, 1), floor or 0) or 1.0
    if not math.isfinite(typical):
        raise ValueError("The sum of x overflows float64. Divide x by a constant.")
    mean_weight, limit = survey.weight / survey.observed, divergence.tiny**-0.4
    if not 1 / limit < mean_weight < limit:
        raise ValueError(
            f"cell_weights average {mean_weight:.3g}, which is too far from 1 for "
            f"{divergence.backend.precision}. Divide them by their mean."
        )
    exponent = round(math.log2(typical))
    if abs(exponent) > 100 and not divergence.backend.can_hold(np.dtype(np.float64)):
        raise ValueError(f"x is about {typical:.1g}, and this device has no float64. Rescale x.")
    # Moderate scales are left alone, which saves a division per cell.
    reach = exponent * max(2, abs(divergence.beta), divergence.alpha, 1 - divergence.low)
    moderate = -6 <= reach <= (20 if divergence.backend.precision == "float32" else 60)
    unit = 1.0 if moderate else 2.0 ** min(exponent, 1023)
    mean = max(survey.mean, floor or 0)
    method = method_for(settings, model, survey, data.weighted)
    prices = Prices.of(model, divergence, survey, with_newton=method in ("auto", "newton"))
    methods = Choice(method, method)
    if method == "newton":
        remedy = "method='newton' needs that for its Hessians. Use method='jcomm'."
        fits_in_memory((int(prices.hessian_entries),), 8, remedy)
    elif method == "auto":
        methods = Choice.of(prices, model, is_sharded=not isinstance(data, LocalData))
    fusing = Fusing(settings.fuse, expected_iterations(settings, model))
    curved = methods.expects_newton
    layout = data.build(Target(divergence, model, settings.layout, unit, floor, fusing, curved))
    return Prepared(layout, model, survey, unit, mean, methods, prices.nanoseconds)
