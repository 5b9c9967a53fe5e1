"""Stable-phase annealing, after Chen, Teng, He, Xu and Li (2014)."""

from .method import StablePhase

__all__ = ["StablePhase"]
