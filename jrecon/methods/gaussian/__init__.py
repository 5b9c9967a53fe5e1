"""The Gaussian transform of Feng, Li, Cen and Owen (2013)."""

from .method import Gaussian

__all__ = ["Gaussian"]
