"""A fitted model, and what can be done with it."""

from .result import Fit, History, load

__all__ = ["Fit", "History", "load"]
