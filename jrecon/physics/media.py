"""Conduction and elasticity on a staggered grid, which does not ring and allows empty voxels.

Voxels conduct through their faces, and shear at their edges (after Schneider, Ospald and Kabel
2016). Both are exact for laminates.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .periodic import AbstractMedium, Fields, in_series


def shear_pairs(ndim: int) -> list[tuple[int, int]]:
    """In Voigt's order."""
    return list(itertools.combinations(range(ndim), 2))[::-1]


class Conductor(AbstractMedium):
    """The potential is at the centres of voxels."""

    def __init__(self, field: Array, sizes: tuple[float, ...]) -> None:
        self.moduli = tuple(in_series(field, jnp.roll(field, -1, a)) for a in range(field.ndim))
        self.sizes = sizes

    @property
    def loads(self) -> np.ndarray:
        return np.eye(len(self.sizes))

    def strains(self, unknowns: Fields) -> Fields:
        return tuple(self.ahead(unknowns[0], axis) for axis in range(len(self.sizes)))

    def forces(self, stresses: Fields) -> Fields:
        return (-jnp.asarray(sum(self.behind(flux, axis) for axis, flux in enumerate(stresses))),)

    def uniform_solve(self, forces: Fields) -> Fields:
        return (jnp.fft.irfftn(jnp.fft.rfftn(forces[0]) * self.symbols()[1], forces[0].shape),)


def _at_edges(shear: Array, pair: tuple[int, int]) -> Array:
    """Four voxels are two pairs in series, side by side, whichever way round is the softer.

    The harmonic mean of all four would lose every edge that touches a pore, at twice the error.
    """
    a, b, c, d = (jnp.roll(shear, shift, pair) for shift in itertools.product((0, -1), repeat=2))
    return jnp.minimum(in_series(a, b) + in_series(c, d), in_series(a, c) + in_series(b, d)) / 2


class Solid(AbstractMedium):
    """Each displacement is on the face ahead of a voxel. The terms are Voigt's and the dilation."""

    def __init__(self, young: Array, poisson: Array, sizes: tuple[float, ...]) -> None:
        shear = young / (2 + 2 * poisson)
        edges = [_at_edges(shear, pair) for pair in shear_pairs(young.ndim)]
        self.moduli = (*[2 * shear] * young.ndim, *edges, 2 * shear * poisson / (1 - 2 * poisson))
        self.sizes = sizes

    @property
    def loads(self) -> np.ndarray:
        count = len(self.moduli) - 1
        return np.column_stack([np.eye(count), np.arange(count) < len(self.sizes)])

    def strains(self, unknowns: Fields) -> Fields:
        normal = [self.behind(moved, axis) for axis, moved in enumerate(unknowns)]
        shears = [
            self.ahead(unknowns[a], b) + self.ahead(unknowns[b], a)
            for a, b in shear_pairs(len(unknowns))
        ]
        return (*normal, *shears, jnp.asarray(sum(normal)))

    def forces(self, stresses: Fields) -> Fields:
        ndim = len(self.sizes)
        forces = [-self.ahead(stresses[axis] + stresses[-1], axis) for axis in range(ndim)]
        for (a, b), stress in zip(shear_pairs(ndim), stresses[ndim:-1], strict=True):
            forces[a] -= self.behind(stress, b)
            forces[b] -= self.behind(stress, a)
        return tuple(forces)

    def uniform_solve(self, forces: Fields) -> Fields:
        """Its Poisson's ratio is that of the mean moduli, and 2 mu + lambda is 1."""
        twice, lame = (lax.stop_gradient(self.moduli[n].mean()) for n in (0, -1))
        softer = jnp.where(twice > 0, 2 * (twice + lame) / twice, 2)
        (steps, inverse), modes = self.symbols(), [jnp.fft.rfftn(force) for force in forces]
        along = inverse * sum(step.conj() * mode for step, mode in zip(steps, modes, strict=True))
        return tuple(
            jnp.fft.irfftn(inverse * (softer * mode + (1 - softer) * step * along), forces[0].shape)
            for step, mode in zip(steps, modes, strict=True)
        )
