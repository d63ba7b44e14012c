"""Many fits at each of several ranks, and the components that come back."""

from .fitting import ensemble
from .result import Ensemble, RankFits

__all__ = ["Ensemble", "RankFits", "ensemble"]
