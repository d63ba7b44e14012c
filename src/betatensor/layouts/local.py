"""Data that one process holds: its survey, and the choice of its layout."""

import math

from ..intake.listing import listing_of
from ..intake.source import Source
from ..intake.survey import Survey, survey_dense, survey_listed
from ..model import costs
from ..model.cut import plan_cut
from ..model.sampling import plan_sampling
from .base import Layout
from .building import Target, dense_layout, sparse_layout

_MOST_CELLS_TO_LIST = 2**25  # of a dense array, which may be a file larger than memory


class LocalData:
    def __init__(self, source: Source, layout: str, survey: Survey | None = None) -> None:
        self._source = source.densified() if layout == "dense" and source.is_listed else source
        self._listing = listing_of(source) if self._source.is_listed else None
        if survey is not None:
            self.survey = survey
        elif self._listing is None:
            self.survey = survey_dense(self._source)
        else:
            self.survey = survey_listed(source, self._listing)

    def build(self, target: Target) -> Layout:
        listing = self._listing
        if listing is None:
            choice = self._choice(target)
            if choice == "dense":
                return dense_layout(self._source, target, has_nan=self.survey.nans > 0)
            listing = listing_of(self._source, complete=choice == "observed")
        return sparse_layout(self._source, target, listing, self.survey.observed)

    def _choice(self, target: Target) -> str:
        """'dense', or which cells of a dense array to list: 'nonzeros' or all 'observed'."""
        if target.layout == "dense":
            return "dense"
        model, survey = target.model, self.survey
        cells = math.prod(model.shape)
        # Subtracting holes from a background loses digits, so NaN calls for a complete list.
        counts = {"observed": survey.observed}
        if not survey.nans:
            counts["nonzeros"] = survey.positive
        if target.layout == "sparse":
            return min(counts, key=counts.__getitem__)
        closed_form = target.divergence.q_is_polynomial and survey.observed == cells
        dense = plan_cut(model).cost * (costs.CLOSED_FORM_SHARE if closed_form else 1)
        estimates = {"dense": dense}
        for choice, count in counts.items():
            if 0 < count <= min(cells // 4, _MOST_CELLS_TO_LIST):
                listed = plan_sampling(model, count).cost(count) + costs.LISTING
                if choice == "observed":
                    estimates[choice] = costs.COMPLETION * listed
                elif target.floor is None:
                    estimates[choice] = listed + (0 if closed_form else costs.STREAM_SHARE * dense)
        return min(estimates, key=estimates.__getitem__)
