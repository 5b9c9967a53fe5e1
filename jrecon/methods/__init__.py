"""Methods, the samplers that they build, and the abstract classes for writing your own."""

from .annealing.method import Annealing
from .auto import Auto
from .base import AbstractMethod
from .gaussian import Gaussian
from .gaussian.relaxed import relaxed_gaussian
from .gradient import Gradient
from .grains import Grains
from .hierarchical import Hierarchical
from .patches import Patches
from .pipeline import Pipeline
from .problem import Problem
from .samplers import AbstractChain, AbstractSampler
from .stable_phase import StablePhase
from .stopping import Info, Stopping

__all__ = [
    "AbstractChain",
    "AbstractMethod",
    "AbstractSampler",
    "Annealing",
    "Auto",
    "Gaussian",
    "Gradient",
    "Grains",
    "Hierarchical",
    "Info",
    "Patches",
    "Pipeline",
    "Problem",
    "StablePhase",
    "Stopping",
    "relaxed_gaussian",
]
