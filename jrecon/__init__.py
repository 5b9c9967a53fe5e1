"""Fast statistical reconstruction of 2D and 3D material microstructures in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import descriptors, fields, methods, physics, schedules, synthetic
    from ._base.errors import InputError, JreconWarning
    from ._base.image import Image
    from ._files import read, write
    from ._files.curves import read_two_point
    from ._files.stored import load, save
    from ._report.comparison import Comparison, compare
    from ._run.grading import fill, grade
    from ._run.reconstruction import reconstruct, stream
    from ._run.result import Result
    from ._run.synthesis import Synthesis
    from ._run.training import train_features
    from ._targets.target import Target
    from .descriptors import (
        AbstractDescriptor,
        AbstractIncrementalDescriptor,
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
    from .methods import (
        AbstractChain,
        AbstractHostStage,
        AbstractMethod,
        AbstractProblem,
        AbstractSampler,
        Annealing,
        Auto,
        Gaussian,
        Gradient,
        Grains,
        Hierarchical,
        Info,
        Lamellae,
        Patches,
        Pipeline,
        Problem,
        Sample,
        StablePhase,
        Steered,
        Stopping,
        relaxed_gaussian,
    )
    from .physics import (
        Conductivity,
        EffectiveProperties,
        Properties,
        Stiffness,
        effective_properties,
        properties,
    )

__all__ = [
    "AbstractChain",
    "AbstractDescriptor",
    "AbstractHostStage",
    "AbstractIncrementalDescriptor",
    "AbstractMethod",
    "AbstractProblem",
    "AbstractSampler",
    "Annealing",
    "Auto",
    "ChordLength",
    "Comparison",
    "Conductivity",
    "EffectiveProperties",
    "Gaussian",
    "Gradient",
    "Grains",
    "Hierarchical",
    "Image",
    "Info",
    "InputError",
    "JreconWarning",
    "Lamellae",
    "LinealPath",
    "Minkowski",
    "Patches",
    "Patterns",
    "Pipeline",
    "PoreSize",
    "Problem",
    "Properties",
    "RandomFeatures",
    "Result",
    "Sample",
    "StablePhase",
    "Steered",
    "Stiffness",
    "Stopping",
    "Synthesis",
    "Target",
    "ThreePoint",
    "TrainedFeatures",
    "TwoPoint",
    "TwoPointCluster",
    "VolumeFraction",
    "compare",
    "descriptors",
    "effective_properties",
    "fields",
    "fill",
    "grade",
    "load",
    "methods",
    "physics",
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
_SUBMODULES = ("descriptors", "fields", "methods", "physics", "schedules", "synthetic")
_HOMES = {
    "_base.errors": ("InputError", "JreconWarning"),
    "_base.image": ("Image",),
    "_run.grading": ("fill", "grade"),
    "_run.synthesis": ("Synthesis",),
    "_files": ("read", "write"),
    "_files.curves": ("read_two_point",),
    "_files.stored": ("load", "save"),
    "_report.comparison": ("Comparison", "compare"),
    "_run.reconstruction": ("reconstruct", "stream"),
    "_run.result": ("Result",),
    "_run.training": ("train_features",),
    "_targets.target": ("Target",),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f".{name}", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f".{home}", __name__), name)
    for home in ("descriptors", "physics", "methods") if name in __all__ else ():
        if hasattr(module := importlib.import_module(f".{home}", __name__), name):
            return getattr(module, name)
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
