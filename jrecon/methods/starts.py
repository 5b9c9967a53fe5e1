"""Stages that give an iterative method its first image."""

from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._base.tracing import array_module
from . import noise
from .problem import Problem, cuts_of
from .samplers import AbstractStart
from .threshold import Cuts


class GivenStart(AbstractStart):
    _eager: ClassVar[bool] = True
    image: np.ndarray

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        return array_module().asarray(self.image)


class RandomStart(AbstractStart):
    """The target's fractions, scattered at random round the fixed voxels."""

    _eager: ClassVar[bool] = True
    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem, range(problem.phases))
        self.shape = problem.shape

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        field = noise.integers(noise.secret_of(key), self.shape, np.uint16) >> 1
        return self.cuts(lambda _: field)
