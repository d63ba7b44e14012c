"""How much of each slice is observed, and how large it is there."""

from typing import Any, NamedTuple

import numpy as np

from ..diagnostics.losses import slice_sums
from ..fit import Fit
from ..fit.other_data import measured
from ..inputs.survey import Survey
from ..problem.blocks import Floats
from ..problem.dataset import Dataset

_CELLS_PER_NONZERO = 10


class SliceSizes(NamedTuple):
    weights: Floats  # the number of observed cells, or the sum of their weights
    cells: Floats  # about how many cells carry the slice's loss
    means: Floats  # of the data; NaN where nothing is observed


def slice_sizes(
    fit: Fit, x: Any, modes: list[int], mask: Any, cell_weights: Any
) -> list[SliceSizes]:
    def measure(dataset: Dataset, *_: object) -> list[SliceSizes]:
        found = []
        for totals, weights in slice_sums(dataset, modes):
            means = totals / np.where(weights > 0, weights, np.nan)
            found.append(SliceSizes(weights, _telling_cells(dataset.survey, weights, means), means))
        return found

    plain = {"alpha": 1, "beta": 2, "huber": None, "dtype": fit._backend.wide_precision}
    return measured(measure, fit, x, {"mask": mask, "cell_weights": cell_weights} | plain)


def _telling_cells(survey: Survey, weights: Floats, means: Floats) -> Floats:
    """The observed cells. Where most are zeros, the loss rests on the few that are not."""
    cells = weights * survey.observed / survey.weight
    if not 0 < survey.positive < survey.zeros:
        return cells
    nonzeros = cells * means / (survey.total / survey.positive)  # as the slice's sum suggests
    return np.where(nonzeros > 0, np.minimum(cells, _CELLS_PER_NONZERO * nonzeros), cells)
