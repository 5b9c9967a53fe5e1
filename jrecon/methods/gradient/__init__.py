"""Gradient descent on phase probabilities."""

from .method import Gradient

__all__ = ["Gradient"]
