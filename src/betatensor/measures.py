"""The released import path of two public functions."""

from .fit.measures import beta_divergence, match_score

__all__ = ["beta_divergence", "match_score"]
