"""Descriptor fields for graded design: measured on an image, read, interpolated, or optimised."""

from ..files import read_field as read
from .interpolation import interpolate
from .optimisation import cantilever, simp, wheel
from .windows import measure

__all__ = ["cantilever", "interpolate", "measure", "read", "simp", "wheel"]
