"""The Gaussian transform of Feng, Li, Cen and Owen (Computers & Structures, 2014)."""

from .method import Gaussian

__all__ = ["Gaussian"]
