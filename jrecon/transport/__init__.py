"""Geometry and transport properties of a pore space."""

from .report import Convergence, Properties, properties

__all__ = ["Convergence", "Properties", "properties"]
