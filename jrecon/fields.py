"""Descriptor fields for graded design: measured on an image, read, interpolated, or optimised."""

from ._design.interpolation import interpolate
from ._design.topology import cantilever, simp, wheel
from ._design.windows import measure
from ._files import read_field as read

__all__ = ["cantilever", "interpolate", "measure", "read", "simp", "wheel"]
