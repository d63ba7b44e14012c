"""Choosing a rank from the loss on held-out data. Released pickles look for their class here."""

from .result import RankSelection
from .search import select_rank

__all__ = ["RankSelection", "select_rank"]
