"""Models and their contraction plans. Nothing here knows β or the data's values."""

from .einsum import Model

__all__ = ["Model"]
