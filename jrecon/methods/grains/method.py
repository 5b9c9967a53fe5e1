"""Samples as packings of grains."""

from __future__ import annotations

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...descriptors import Patterns
from ...descriptors.base import AbstractDescriptor
from .. import noise
from ..base import AbstractMethod
from ..problem import Problem, cuts_of
from ..samplers import AbstractSampler, AbstractStart
from ..threshold import Cuts
from .field import GrainShape, draw_seeds, grain_field
from .fit import fit_packing


class Grains(AbstractMethod):
    """Random convex grains, with their size and shape fitted to the target's patterns.

    The family runs from cells with thin walls, through bevelled polyhedra and spheres, to smooth
    blobs. The phase that it fits best becomes the grains, and any others are mixed at random in
    the gaps. It is meant as a start, since no few statistics of a slice say that throats join up.
    """

    name: ClassVar[str] = "grains"
    takes_fixed: ClassVar[bool] = True

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> list[AbstractDescriptor]:
        return [Patterns((1, 2, 4, 8)).within(max_lag)]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * 48

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        packing = fit_packing(problem.target)
        cells = np.array(problem.shape) / packing.sizes
        # A periodic sample holds a whole number of cells; any other is cut from a larger lattice.
        lattice = np.maximum(np.rint(cells), 1) if problem.periodic else np.ceil(cells) + 2
        spans = lattice if problem.periodic else cells
        order = sorted(range(problem.phases), key=lambda phase: phase != packing.phase)
        return GrainSampler(
            packing.grain_shape,
            (spans / problem.shape).astype(np.float32),
            cuts_of(problem, order),
            tuple(lattice.astype(int).tolist()),
            problem.shape,
        )


class GrainSampler(AbstractStart):
    grain_shape: GrainShape
    pitch: np.ndarray
    """Lattice cells per voxel, along each axis."""
    cuts: Cuts
    lattice: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        seed_key, shift_key, mix_key = jax.random.split(key, 3)
        # Without a shift, the same voxels would lie on the lattice's planes in every sample.
        shifts = noise.uniform(noise.bit_pairs(shift_key, self.pitch.shape)[0])
        places = jnp.indices(self.shape, jnp.float32, sparse=True)
        points = [x * p + shift for x, p, shift in zip(places, self.pitch, shifts, strict=True)]
        field = grain_field(draw_seeds(seed_key, self.lattice), points, self.grain_shape)
        return self.cuts(
            lambda cut: noise.normal(noise.bit_pairs(mix_key, self.shape)[0]) if cut else field
        )
