"""Simulated annealing with exact, incremental energy."""

from .method import Annealing

__all__ = ["Annealing"]
