"""Geometry and transport properties of a pore space."""

from .transport import Properties, properties

__all__ = ["Properties", "properties"]
