"""Fast nonnegative CP and Tucker decompositions under β-divergences."""

from ._version import __version__
from .sparse_tensor import SparseTensor

__all__ = ["SparseTensor", "__version__"]
