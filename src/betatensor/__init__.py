"""Fast nonnegative CP and Tucker decompositions under β-divergences.

The names in `__all__` are the public interface. Every other module may change.
"""

from . import plot
from ._version import __version__
from .api import cp, factorize, tucker
from .ensembles import Ensemble, ensemble
from .files.read import read
from .files.tables.frames import from_table
from .fit import Fit, load
from .fit.matching import match
from .fit.measures import core_consistency
from .measures import beta_divergence, match_score
from .options import Options
from .selection import RankSelection, select_rank
from .sparse_tensor import SparseTensor

__all__ = [
    "Ensemble",
    "Fit",
    "Options",
    "RankSelection",
    "SparseTensor",
    "__version__",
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
