"""Pictures of fits. Each function returns a Matplotlib figure and shows nothing."""

from .core_panels import core
from .factor_panels import factors
from .history_panel import history
from .rank_panels import ensemble, rank_selection
from .slice_panels import slice_losses

__all__ = ["core", "ensemble", "factors", "history", "rank_selection", "slice_losses"]
