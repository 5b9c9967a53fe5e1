"""Stages that give an iterative method its first image."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import noise
from .base import AbstractStage, Problem
from .threshold import Cuts


class GivenStart(AbstractStage):
    image: np.ndarray

    def init(self, key: Array, previous: Array | None) -> Array:
        return jnp.asarray(self.image)


class RandomStart(AbstractStage):
    """The target's fractions, scattered at random round the fixed voxels."""

    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = Cuts.of(problem, range(problem.phases))
        self.shape = problem.shape

    def init(self, key: Array, previous: Array | None) -> Array:
        field = noise.normal(noise.bit_pairs(key, self.shape)[0])
        return self.cuts(lambda _: field)
