"""Descriptor fields for graded design: measured on an image, interpolated, or optimised."""

from .interpolation import interpolate
from .optimisation import cantilever, simp, wheel
from .windows import measure

__all__ = ["cantilever", "interpolate", "measure", "simp", "wheel"]
