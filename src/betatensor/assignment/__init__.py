"""Which of many known components each sample holds."""

from .fitting import assign

__all__ = ["assign"]
