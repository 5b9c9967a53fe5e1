"""Fast statistical reconstruction of 2D and 3D material microstructures in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import descriptors, fields, schedules, synthetic
    from .comparison import Comparison, compare
    from .descriptors import (
        ChordLength,
        LinealPath,
        Minkowski,
        Patterns,
        PoreSize,
        RandomFeatures,
        ThreePoint,
        TrainedFeatures,
        TwoPoint,
        TwoPointCluster,
        VolumeFraction,
    )
    from .errors import InputError, JreconWarning
    from .files import read, write
    from .files.curves import read_two_point
    from .files.stored import load, save
    from .grading import Synthesis, fill, grade
    from .image import Image
    from .methods.annealing import Annealing
    from .methods.auto import Auto
    from .methods.gaussian import Gaussian
    from .methods.gaussian.relaxed import relaxed_gaussian
    from .methods.gradient import Gradient
    from .methods.grains import Grains
    from .methods.hierarchical import Hierarchical
    from .methods.patches import Patches
    from .methods.pipeline import Pipeline
    from .methods.stable_phase import StablePhase
    from .reconstruction import reconstruct, stream
    from .result import Result
    from .target import Target
    from .training import train_features
    from .transport import Properties, properties

__all__ = [
    "Annealing",
    "Auto",
    "ChordLength",
    "Comparison",
    "Gaussian",
    "Gradient",
    "Grains",
    "Hierarchical",
    "Image",
    "InputError",
    "JreconWarning",
    "LinealPath",
    "Minkowski",
    "Patches",
    "Patterns",
    "Pipeline",
    "PoreSize",
    "Properties",
    "RandomFeatures",
    "Result",
    "StablePhase",
    "Synthesis",
    "Target",
    "ThreePoint",
    "TrainedFeatures",
    "TwoPoint",
    "TwoPointCluster",
    "VolumeFraction",
    "compare",
    "descriptors",
    "fields",
    "fill",
    "grade",
    "load",
    "properties",
    "read",
    "read_two_point",
    "reconstruct",
    "relaxed_gaussian",
    "save",
    "schedules",
    "stream",
    "synthetic",
    "train_features",
    "write",
]

# Names load on first use, so that `jrecon --help` and early errors do not wait for JAX.
_SUBMODULES = ("descriptors", "fields", "schedules", "synthetic")
_HOMES = {
    "descriptors": (
        "RandomFeatures",
        "TrainedFeatures",
        "ChordLength",
        "LinealPath",
        "Minkowski",
        "Patterns",
        "PoreSize",
        "ThreePoint",
        "TwoPoint",
        "TwoPointCluster",
        "VolumeFraction",
    ),
    "errors": ("InputError", "JreconWarning"),
    "files": ("read", "write"),
    "image": ("Image",),
    "methods.annealing": ("Annealing",),
    "methods.auto": ("Auto",),
    "methods.gaussian": ("Gaussian",),
    "methods.grains": ("Grains",),
    "methods.hierarchical": ("Hierarchical",),
    "methods.stable_phase": ("StablePhase",),
    "methods.gradient": ("Gradient",),
    "methods.pipeline": ("Pipeline",),
    "training": ("train_features",),
    "methods.gaussian.relaxed": ("relaxed_gaussian",),
    "grading": (
        "Synthesis",
        "fill",
        "grade",
    ),
    "methods.patches": ("Patches",),
    "files.stored": (
        "load",
        "save",
    ),
    "files.curves": ("read_two_point",),
    "comparison": (
        "Comparison",
        "compare",
    ),
    "reconstruction": ("reconstruct", "stream"),
    "result": ("Result",),
    "target": ("Target",),
    "transport": ("Properties", "properties"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
