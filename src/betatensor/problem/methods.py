"""Which methods can fit a problem."""

import math

from ..inputs.survey import Survey
from ..model import Model
from ..options import Settings, check_hals, divergence_obstacle_to_hals


def method_for(settings: Settings, model: Model, survey: Survey, weighted: bool) -> str:
    """The method that the settings mean. "auto" leaves the choice of J-CoMM or Newton open."""
    obstacle = divergence_obstacle_to_hals(settings) or _obstacle_to_hals(model, survey, weighted)
    check_hals(settings, obstacle)
    if settings.method == "newton" and model.kind == "einsum":
        raise ValueError(
            f"method='newton' needs a CP or Tucker model, not {model.subscripts!r}. "
            "Leave method out to use multiplicative updates."
        )
    if settings.method != "auto":
        return settings.method
    is_tuned = settings.extrapolate != "auto" or settings.inner_sweeps > 1
    if is_tuned or model.kind == "einsum" or not settings.max_iter:
        return "jcomm" if is_tuned or obstacle else "hals"
    return "auto" if obstacle else "hals"


def _obstacle_to_hals(model: Model, survey: Survey, weighted: bool) -> str | None:
    """HALS needs all the rows of a factor to share one Gram matrix."""
    if model.kind == "einsum":
        return f"a CP or Tucker model, not {model.subscripts!r}"
    if weighted:
        return "cells of equal weight, but there are cell_weights"
    if holes := math.prod(model.shape) - survey.observed:
        return f"every cell to be observed, but {holes} are missing or masked"
    return None
