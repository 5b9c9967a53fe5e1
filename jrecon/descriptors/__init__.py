"""Statistics of a microstructure: plain functions of one indicator, and objects for targets."""

from .correlation import TwoPoint, two_point
from .fraction import VolumeFraction, volume_fraction

__all__ = ["TwoPoint", "VolumeFraction", "two_point", "volume_fraction"]
