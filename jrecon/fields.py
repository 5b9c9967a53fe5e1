"""Descriptor fields for graded design: measured on an image, read, interpolated, or optimised."""

from .files import read_field as read
from .synthesis.interpolation import interpolate
from .synthesis.topology import cantilever, simp, wheel
from .synthesis.windows import measure

__all__ = ["cantilever", "interpolate", "measure", "read", "simp", "wheel"]
