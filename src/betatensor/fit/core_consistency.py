"""The core consistency of a fit."""

from typing import Any

from ..diagnostics.core_consistency import core_consistency_of
from .other_data import measured
from .result import Fit


def core_consistency(fit: Fit, x: Any, mask: Any = None) -> float:
    """Return Bro and Kiers' core consistency (CORCONDIA) of a CP fit on `x`, in percent.

    A value near 100 means that CP suits the data. It drops sharply, even below 0, once the rank is
    too high. It is meant for β = 2 and three or more modes.

    It compares the least-squares Tucker core for the factors of `fit.normalized()` with CP's
    diagonal core. Components that are all zero are left out, and missing cells are filled with the
    model's values.

    The result is NaN in two cases where it would be meaningless. If most cells are missing, it
    would stay near 100 at any rank. If a factor's columns are linearly dependent, as when the rank
    exceeds a mode's length, many cores fit equally well.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            f"fit must be a Fit, not {type(fit).__name__}. Call core_consistency(fit, x)."
        )
    if fit._model.kind != "cp":
        raise ValueError(
            f"core_consistency needs a CP fit, not {fit.subscripts!r}. Use fit.explained(x) to "
            "judge other models."
        )
    options = {
        "mask": mask,
        "beta": 2,
        "alpha": 1,
        "huber": None,
        "dtype": fit._backend.wide_precision,
    }
    return measured(lambda data, _, blocks: core_consistency_of(data, blocks), fit, x, options)
