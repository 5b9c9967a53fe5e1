"""Stages that give an iterative method its first image."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from . import noise
from .problem import Problem, cuts_of
from .samplers import AbstractStart
from .threshold import Cuts


class GivenStart(AbstractStart):
    image: Any

    def sample(self, key: Array, labels: Any = None) -> Any:
        return self.image


class RandomStart(AbstractStart):
    """The target's fractions, scattered at random round the fixed voxels."""

    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem, range(problem.phases))
        self.shape = problem.shape

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        field = noise.integers(noise.seed_of(key), self.shape, np.uint16) >> 1
        return self.cuts(lambda _: field)
