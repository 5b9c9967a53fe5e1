"""Geometry and transport properties of a pore space."""

from .transport import Convergence, Properties, properties

__all__ = ["Convergence", "Properties", "properties"]
