"""Fast statistical reconstruction of 2D and 3D material microstructures in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import descriptors, fields, schedules, synthetic
    from ._base.errors import InputError, JreconWarning
    from ._base.image import Image
    from ._design.grading import Synthesis, fill, grade
    from ._files import read, write
    from ._files.curves import read_two_point
    from ._files.stored import load, save
    from ._report.comparison import Comparison, compare
    from ._run.reconstruction import reconstruct, stream
    from ._run.result import Result
    from ._run.training import train_features
    from ._targets.target import Target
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
    from .physics import Properties, properties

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
    "_base.errors": ("InputError", "JreconWarning"),
    "_files": ("read", "write"),
    "_base.image": ("Image",),
    "methods.annealing": ("Annealing",),
    "methods.auto": ("Auto",),
    "methods.gaussian": ("Gaussian",),
    "methods.grains": ("Grains",),
    "methods.hierarchical": ("Hierarchical",),
    "methods.stable_phase": ("StablePhase",),
    "methods.gradient": ("Gradient",),
    "methods.pipeline": ("Pipeline",),
    "_run.training": ("train_features",),
    "methods.gaussian.relaxed": ("relaxed_gaussian",),
    "_design.grading": (
        "Synthesis",
        "fill",
        "grade",
    ),
    "methods.patches": ("Patches",),
    "_files.stored": (
        "load",
        "save",
    ),
    "_files.curves": ("read_two_point",),
    "_report.comparison": (
        "Comparison",
        "compare",
    ),
    "_run.reconstruction": ("reconstruct", "stream"),
    "_run.result": ("Result",),
    "_targets.target": ("Target",),
    "physics": ("Properties", "properties"),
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
