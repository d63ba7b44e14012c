"""Choosing a rank from the loss on held-out data."""

from .fitting import select_rank
from .result import RankSelection

__all__ = ["RankSelection", "select_rank"]
