"""Samples as packings of grains."""

from __future__ import annotations

import math
from typing import ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.tracing import array_module
from ...descriptors import Patterns
from ...descriptors.base import AbstractDescriptor
from .. import noise
from ..base import AbstractMethod
from ..problem import Problem, cuts_of
from ..samplers import AbstractSampler, AbstractStart
from ..threshold import Cuts
from .field import GrainShape, Grid, draw_seeds, grain_fields
from .fit import fit_packing


class Grains(AbstractMethod):
    """Random convex grains, with their size and shape fitted to the target's patterns.

    The family runs from cells with thin walls, through bevelled polyhedra and spheres, to smooth
    blobs. Of the phases that are not named as pore, the one that it fits best becomes the grains.
    Any others are mixed at random in the gaps. It is meant as a start, since no few statistics of
    a slice say that throats join up.
    """

    name: ClassVar[str] = "grains"
    takes_fixed: ClassVar[bool] = True

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> list[AbstractDescriptor]:
        return [Patterns((1, 2, 4, 8)).within(max_lag)]

    def _splits(self) -> bool:
        return True

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (11 + 2 * phases)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        packing = fit_packing(problem.target, problem.pores)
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
    _eager: ClassVar[bool] = True
    grain_shape: GrainShape
    pitch: np.ndarray
    """Lattice cells per voxel, along each axis."""
    cuts: Cuts
    lattice: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def _can_share(self, devices: int) -> bool:
        return True

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        xp, secret = array_module(), noise.secret_of(key)
        for_seeds, for_shift, for_mixing = (noise.derived(secret, use, 0) for use in range(3))
        # Without a shift, the same voxels would lie on the lattice's planes in every sample.
        grid = Grid(noise.uniform(noise.words(for_shift, self.pitch.shape)[0]), xp.diag(self.pitch))
        seeds = draw_seeds(for_seeds, self.lattice)
        (field,) = grain_fields(seeds, [grid], self.shape, self.grain_shape)
        return self.cuts(
            lambda cut: noise.integers(for_mixing, self.shape, np.uint16) >> 1 if cut else field
        )
