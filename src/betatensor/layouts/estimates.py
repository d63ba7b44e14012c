"""What an iteration would cost in each layout, from sizes alone."""

import functools
import math
from typing import NamedTuple

from ..divergence import Divergence
from ..inputs.survey import Survey
from ..model import Model, costs
from ..model.cut import plan_cut
from ..model.sampling import plan_sampling

_SURELY_LISTED = 100  # cells for each listed one

Lists = tuple[tuple[str, int], ...]  # of 'nonzeros', or of all cells 'observed', with their lengths


class Estimate(NamedTuple):
    cost: costs.Cost
    choice: str  # 'dense', or one of the lists


@functools.lru_cache(maxsize=256)
def cheapest(
    model: Model,
    closed_form: bool,
    walk: costs.Walk,
    lists: Lists,
    with_dense: bool,
    dense_factor: float = 1.0,
) -> Estimate:
    def dense(share: float) -> costs.Cost:  # only if needed: a cut of a high order is slow to plan
        cut = plan_cut(model, walk)
        entries = cut.curvature.entries if walk.curved else 0
        return costs.Cost(dense_factor * share * cut.cost(walk), entries)

    found = {}
    if with_dense:
        found["dense"] = dense(costs.CLOSED_FORM_SHARE if closed_form and not walk.curved else 1)
    for choice, count in lists:
        sampling = plan_sampling(model, count, walk)
        nanoseconds = sampling.cost(count, walk) + walk.listing
        nanoseconds *= costs.COMPLETION if choice == "observed" else 1
        parts = [costs.Cost(nanoseconds, sampling.curvature.entries if walk.curved else 0)]
        if choice == "nonzeros" and not closed_form:
            parts.append(dense(1 if walk.curved else costs.STREAM_SHARE))
        found[choice] = costs.Cost.total(parts)
    return min(map(Estimate, found.values(), found), key=lambda estimate: estimate.cost)


def dense_factor_for(divergence: Divergence) -> float:
    factor = costs.IN_FLOAT64 if divergence.backend.precision == "float64" else 1.0
    return factor * (costs.OF_SQUARED_ERROR if divergence.p_is_data else 1.0)


def has_closed_form(model: Model, divergence: Divergence, survey: Survey) -> bool:
    return divergence.q_is_polynomial and survey.observed == math.prod(model.shape)


class Prices(NamedTuple):
    """They hold for any container, layout, backend or CPU, so none of those changes a fit."""

    nanoseconds: float  # of a J-CoMM iteration's passes, on a core
    of_newton: float  # an iteration, in J-CoMM's
    hessian_entries: float

    @classmethod
    def of(
        cls,
        model: Model,
        divergence: Divergence,
        survey: Survey,
        with_newton: bool,
        device: costs.Device | None = None,
    ) -> "Prices":
        cells, closed_form = math.prod(model.shape), has_closed_form(model, divergence, survey)
        counts = ("observed", survey.observed), ("nonzeros", survey.nonzeros)
        lists = tuple((choice, count) for choice, count in counts if 0 < count <= cells // 4)
        with_dense = all(cells < _SURELY_LISTED * count for _, count in lists)

        def passes(curved: bool) -> costs.Cost:
            walk = costs.KERNELS._replace(curved=curved)
            return cheapest(model, closed_form, walk, lists, with_dense).cost

        def iteration(curved: bool) -> float:
            nanoseconds = passes(curved).nanoseconds + costs.updating(model, curved)
            return device.iteration(nanoseconds, curved) if device else nanoseconds

        if not with_newton:
            return cls(passes(curved=False).nanoseconds, math.inf, math.inf)
        price = iteration(curved=True) / iteration(curved=False)
        return cls(passes(curved=False).nanoseconds, price, passes(curved=True).entries)
