"""A fitted model, and what can be done with it. Released pickles look for their classes here."""

from .result import Fit, History, load

__all__ = ["Fit", "History", "load"]
