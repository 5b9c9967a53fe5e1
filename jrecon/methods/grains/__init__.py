"""A packing of grains, fitted to a target's patterns."""

from .method import Grains

__all__ = ["Grains"]
