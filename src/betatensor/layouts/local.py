"""Data that one process holds: its survey, and the choice of its layout."""

import math

from ..backends.allocator import expect_temporaries
from ..inputs.listing import Listing, listing_of
from ..inputs.source import Source
from ..inputs.survey import Survey, survey_dense, survey_listed
from .base import Layout
from .building import Plan, dense_layout, sparse_layout
from .engines import Engine
from .estimates import Estimate, Lists, cheapest, dense_factor_for, has_closed_form

_MOST_CELLS_TO_LIST = 2**25  # of a dense array, which may be a file larger than memory


class LocalData:
    def __init__(
        self, source: Source, layout: str, survey: Survey | None = None, reused: bool = False
    ) -> None:
        self._reused = reused
        self._source = source.densified() if layout == "dense" and source.is_listed else source
        self._listing = listing_of(source) if self._source.is_listed else None
        self._listings: dict[str, Listing] = {}  # of dense data, for the next model
        if survey is not None:
            self.survey = survey
        elif self._listing is None:
            self.survey = survey_dense(self._source)
        else:
            self.survey = survey_listed(source, self._listing)

    def build(self, plan: Plan) -> tuple[Layout, Engine]:
        lists = self._lists(plan)
        plan = plan.with_best_engine(self._cheapest(plan, lists).cost.nanoseconds)
        if plan.divergence.backend.shares_host_memory:
            expect_temporaries()
        listing = self._listing
        if listing is None:
            choice = self._cheapest(plan, lists).choice if lists else "dense"
            if choice == "dense":
                return dense_layout(self._source, plan, self.survey.nans > 0), plan.engine
            listing = self._listings.get(choice) or listing_of(self._source, choice == "observed")
            if self._reused:
                self._listings[choice] = listing
        return sparse_layout(self._source, plan, listing, self.survey.observed), plan.engine

    def _cheapest(self, plan: Plan, lists: Lists) -> Estimate:
        closed_form = has_closed_form(plan.model, plan.divergence, self.survey)
        with_dense = self._listing is None and plan.layout != "sparse"
        factor = dense_factor_for(plan.divergence)
        return cheapest(plan.model, closed_form, plan.costs, lists, with_dense, factor)

    def _lists(self, plan: Plan) -> Lists:
        """Those that may be chosen."""
        survey = self.survey
        if self._listing is not None:
            choice = "observed" if self._listing.complete else "nonzeros"
            return ((choice, len(self._listing.values)),)
        # The costs here are a CPU's. A device's products gain more than its scattered reads do,
        # and it could list its cells only through the host.
        is_remote = plan.divergence.backend.is_remote
        if plan.layout == "dense" or (plan.layout == "auto" and is_remote):
            return ()
        counts = {"observed": survey.observed}
        # Subtracting holes from a background loses digits, so NaN calls for a complete list.
        if not survey.nans:
            counts["nonzeros"] = survey.nonzeros
        if plan.layout == "sparse":
            return (min(counts.items(), key=lambda item: item[1]),)
        if plan.floor is not None:
            counts.pop("nonzeros", None)
        most = min(math.prod(plan.model.shape) // 4, _MOST_CELLS_TO_LIST)
        return tuple((choice, count) for choice, count in counts.items() if 0 < count <= most)
