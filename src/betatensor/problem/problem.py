"""A dataset as it is laid out for one model, with the figures that the solver needs besides."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..divergence import Divergence
from ..inputs.survey import Survey
from ..layouts.base import Layout
from ..layouts.building import Plan
from ..layouts.engines import Engine, device_costs
from ..layouts.estimates import Prices
from ..model import Model
from ..settings import Settings
from ..threads import pool
from .dataset import Dataset
from .methods import Methods, method_for

_USUAL_ITERATIONS = 200  # until `tol` ends a fit; one with fewer unknowns than that ends sooner
_STARTS_OF_A_SEARCH = 6  # at least

DivergenceKind = Callable[..., Divergence]


@dataclass(frozen=True)
class Problem:
    """`layout` holds the data divided by `unit`, a power of two, so that no power overflows."""

    dataset: Dataset
    model: Model
    layout: Layout
    engine: Engine
    unit: float
    methods: Methods
    nanoseconds: float  # roughly, of the passes of an iteration

    @classmethod
    def of(cls, dataset: Dataset, model: Model, kind: DivergenceKind = Divergence) -> "Problem":
        """For use while a problem of the same settings is `opened`."""
        dataset.check()
        settings, method = dataset.settings, method_for(dataset, model)
        divergence = kind(settings.beta, dataset.backend, settings.alpha)
        unit = _unit_for(dataset.survey, divergence, settings.floor)
        if settings.huber is not None:
            divergence = replace(divergence, huber=settings.huber / unit)
        device = device_costs(dataset.backend, settings.fuse)
        prices = Prices.of(model, divergence, dataset.survey, method in ("auto", "newton"), device)
        methods = Methods.of(method, prices, model, dataset)
        plan = Plan(
            divergence=divergence,
            engine=Engine(dataset.backend),
            model=model,
            layout=settings.layout,
            unit=unit,
            floor=settings.floor,
            fuse=settings.fuse,
            iterations=_expected_iterations(settings, model),
            curved=methods.expects_newton,
        )
        return cls(dataset, model, *dataset.storage.build(plan), unit, methods, prices.nanoseconds)

    @property
    def survey(self) -> Survey:
        return self.dataset.survey

    @property
    def mean(self) -> float:
        return self.dataset.mean

    @functools.cached_property
    def negligible_loss(self) -> float:
        """What rounding alone leaves of a perfect fit, in the layout's unit."""
        divergence = self.layout.divergence
        size = (self.mean / self.unit) ** divergence.beta if self.mean else 0.0
        return self.survey.weight * size * divergence.resolution**2

    def true_loss(self, loss: Any) -> Any:
        """A loss of the layout, at the data's own scale."""
        divergence = self.layout.divergence
        try:
            return loss * self.unit**divergence.beta / divergence.alpha
        except OverflowError:
            return loss * math.inf


@contextmanager
def opened(dataset: Dataset, model: Model, kind: DivergenceKind = Divergence) -> Iterator[Problem]:
    """The problem, with its backend's threads and settings for as long as it is in use."""
    with dataset.backend.session(dataset.settings.threads):
        problem = Problem.of(dataset, model, kind)
        backend = problem.engine.backend
        is_the_same = backend.name == dataset.backend.name
        with nullcontext() if is_the_same else backend.session(pool.size()):
            yield problem


def _expected_iterations(settings: Settings, model: Model) -> int:
    """Of all the starts together. A short run counts as a usual one, so it keeps its kernels."""
    if not settings.max_iter:
        return 1
    usual = min(_USUAL_ITERATIONS, model.entries)
    starts = _STARTS_OF_A_SEARCH if settings.searches else settings.n_starts
    return starts * (usual if settings.tol else max(usual, settings.max_iter))


def _unit_for(survey: Survey, divergence: Divergence, floor: float | None) -> float:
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
    return 1.0 if moderate else 2.0 ** min(exponent, 1023)
