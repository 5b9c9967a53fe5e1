"""Statistics of a microstructure: plain functions of one indicator, and objects for targets."""

from .clusters import TwoPointCluster, two_point_cluster
from .correlation import TwoPoint, two_point
from .features import RandomFeatures, TrainedFeatures
from .fraction import VolumeFraction, volume_fraction
from .histograms import Patterns, patterns
from .morphology import Minkowski, minkowski
from .pores import PoreSize, pore_size
from .runs import ChordLength, LinealPath, chord_length, lineal_path
from .triplets import ThreePoint, three_point

__all__ = [
    "ChordLength",
    "LinealPath",
    "Minkowski",
    "Patterns",
    "PoreSize",
    "RandomFeatures",
    "ThreePoint",
    "TrainedFeatures",
    "TwoPoint",
    "TwoPointCluster",
    "VolumeFraction",
    "chord_length",
    "lineal_path",
    "minkowski",
    "patterns",
    "pore_size",
    "three_point",
    "two_point",
    "two_point_cluster",
    "volume_fraction",
]
