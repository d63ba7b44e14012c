"""Fast nonnegative CP and Tucker decompositions under β-divergences.

The names in `__all__` are the public interface. Every other module may change.
"""

from . import plot
from ._version import __version__
from .api import cp, factorize, tucker
from .assignment import assign
from .diagnostics.beta_divergence import beta_divergence
from .ensembles import Ensemble, RankFits, ensemble
from .files.read import read
from .files.tables.frames import from_table
from .fit import Fit, History, load
from .fit.core_consistency import core_consistency
from .fit.matching import Match, match, match_score
from .options import Options
from .selection import RankSelection, select_rank
from .sparse_tensor import SparseTensor

__all__ = [
    "Ensemble",
    "Fit",
    "History",
    "Match",
    "Options",
    "RankFits",
    "RankSelection",
    "SparseTensor",
    "__version__",
    "assign",
    "beta_divergence",
    "core_consistency",
    "cp",
    "ensemble",
    "factorize",
    "from_table",
    "load",
    "match",
    "match_score",
    "plot",
    "read",
    "select_rank",
    "tucker",
]
