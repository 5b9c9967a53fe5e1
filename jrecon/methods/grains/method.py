"""Samples as packings of grains."""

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
from ..base import AbstractMethod, AbstractStage, Plan, Problem
from ..threshold import Cuts
from .field import Habit, draw_seeds, grain_field
from .fit import fit_packing


class Grains(AbstractMethod):
    """Random convex grains, with their size and shape fitted to the target's patterns.

    The family runs from cells with thin walls, through bevelled polyhedra and spheres, to smooth
    blobs. The phase that it fits best becomes the grains, and any others are mixed at random in
    the gaps. It is meant as a start, since no few statistics of a slice say that throats join up.
    """

    name: ClassVar[str] = "grains"
    takes_fixed: ClassVar[bool] = True

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return [Patterns((1, 2, 4, 8)).within(max_lag)]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * 48

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        packing = fit_packing(problem.target)
        cells = np.array(problem.shape) / packing.sizes
        # A periodic sample holds a whole number of cells; any other is cut from a larger lattice.
        lattice = np.maximum(np.rint(cells), 1) if problem.periodic else np.ceil(cells) + 2
        spans = lattice if problem.periodic else cells
        order = sorted(range(problem.phases), key=lambda phase: phase != packing.phase)
        stage = GrainStage(
            packing.habit,
            (spans / problem.shape).astype(np.float32),
            Cuts.of(problem, order),
            tuple(lattice.astype(int).tolist()),
            problem.shape,
        )
        return [Plan(stage)]


class GrainStage(AbstractStage):
    habit: Habit
    pitch: np.ndarray
    """Lattice cells per voxel, along each axis."""
    cuts: Cuts
    lattice: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def init(self, key: Array, previous: Array | None) -> Array:
        seed_key, shift_key, mix_key = jax.random.split(key, 3)
        # Without a shift, the same voxels would lie on the lattice's planes in every sample.
        shifts = noise.uniform(noise.bit_pairs(shift_key, self.pitch.shape)[0])
        places = jnp.indices(self.shape, jnp.float32, sparse=True)
        points = [x * p + shift for x, p, shift in zip(places, self.pitch, shifts, strict=True)]
        field = grain_field(draw_seeds(seed_key, self.lattice), points, self.habit)
        return self.cuts(
            lambda cut: noise.normal(noise.bit_pairs(mix_key, self.shape)[0]) if cut else field
        )
