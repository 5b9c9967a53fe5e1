"""The cell problem of periodic homogenisation, for any medium whose energy is a sum of squares.

It is solved by conjugate gradients, with a uniform medium as the preconditioner. The effective
tensor is the energy at the solution. That is stationary, so its error is of second order, and its
derivative needs no further solve.
"""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.tracing import usual_promotion

Fields = tuple[Array, ...]

_NEXT_TO_NOTHING = 1e-3
"""Of the uniform medium's energy. The residual is judged against no less."""
_SLACK = 10
"""The error may end at this many times the tolerance, as a share of the first error."""
_EMPTY = 1e-12
"""Keeps the harmonic mean finite beside a void."""


class AbstractMedium(eqx.Module):
    """Its energy density is the sum over its terms of modulus times strain squared."""

    moduli: Fields
    """Of each term, and at most about 1."""
    sizes: tuple[float, ...] = eqx.field(static=True)
    """Of a voxel."""

    @property
    @abc.abstractmethod
    def loads(self) -> np.ndarray:
        """For each unit load, the mean strain of each term."""

    @abc.abstractmethod
    def strains(self, unknowns: Fields) -> Fields:
        """Of each term. They are linear in the unknowns."""

    @abc.abstractmethod
    def forces(self, stresses: Fields) -> Fields:
        """The transpose of `strains`."""

    @abc.abstractmethod
    def uniform_solve(self, forces: Fields) -> Fields:
        """For a like medium that is uniform, and has a modulus of about 1."""

    def ahead(self, field: Array, axis: int) -> Array:
        return (jnp.roll(field, -1, axis) - field) / self.sizes[axis]

    def behind(self, field: Array, axis: int) -> Array:
        return (field - jnp.roll(field, 1, axis)) / self.sizes[axis]

    def symbols(self) -> tuple[list[Array], Array]:
        """Of `ahead` on the grid of `rfftn`, and one over the sum of their squares, or zero."""
        shape = self.moduli[0].shape
        lines = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
        waves = zip(np.ix_(*lines), self.sizes, strict=True)
        steps = [np.expm1(2j * np.pi * wave) / size for wave, size in waves]
        real = self.moduli[0].dtype
        # Behind the barrier, the compiler does not work out the whole grid itself.
        total = sum(lax.optimization_barrier([jnp.asarray(abs(s) ** 2, real) for s in steps]))
        inverse = jnp.where(total > 0, 1 / jnp.where(total > 0, total, 1), 0)
        return [jnp.asarray(step, jnp.result_type(real, 1j)) for step in steps], inverse


def in_series(first: Array, second: Array) -> Array:
    """The harmonic mean. An empty part makes it next to nothing, and leaves it a gradient."""
    return 2 / (1 / (first + _EMPTY) + 1 / (second + _EMPTY))


class Accuracy(NamedTuple):
    tolerance: Any
    max_iterations: Any


@jax.custom_jvp
def effective(medium: AbstractMedium, control: Accuracy) -> Array:
    """The tensor; NaN if a solve did not converge."""
    return _energy(medium, _fluctuations(medium, control))


@effective.defjvp
@usual_promotion
def _effective_jvp(values: Any, changes: Any) -> tuple[Array, Array]:
    medium, control = values
    at_solution = functools.partial(_energy, unknowns=_fluctuations(medium, control))
    return jax.jvp(at_solution, (medium,), (changes[0],))


def _energy(medium: AbstractMedium, unknowns: Fields) -> Array:
    """`unknowns` have the loads on a first axis."""
    strains, total = jax.vmap(medium.strains)(unknowns), jnp.zeros((), medium.moduli[0].dtype)
    for modulus, strain, means in zip(medium.moduli, strains, medium.loads.T, strict=True):
        # Sums over one layer, and then over those, keep single precision accurate.
        rows = strain.reshape(*strain.shape[:2], -1) + means[:, None, None].astype(total.dtype)
        weighted = rows * modulus.reshape(len(modulus), -1)
        total += jnp.einsum("izn,jzn->zij", weighted, rows, precision="highest").sum(0)
    return (total + total.T) / (2 * medium.moduli[0].size)


def _fluctuations(medium: AbstractMedium, control: Accuracy) -> Fields:
    def stiffness(unknowns: Fields) -> Fields:
        return medium.forces(tuple(map(jnp.multiply, medium.moduli, medium.strains(unknowns))))

    def under(load: Array) -> Fields:
        stresses = tuple(modulus * mean for modulus, mean in zip(medium.moduli, load, strict=True))
        uniform = sum(jnp.mean(stress) * mean for stress, mean in zip(stresses, load, strict=True))
        solve = functools.partial(_solved, medium=medium, uniform=uniform, control=control)
        forces = tuple(-force for force in medium.forces(stresses))
        return lax.custom_linear_solve(stiffness, forces, solve, symmetric=True)

    return lax.map(under, jnp.asarray(medium.loads, medium.moduli[0].dtype))


class _Search(NamedTuple):
    unknowns: Fields
    residual: Fields
    direction: Fields
    error: Array
    """The residual's mean square in the norm of the preconditioner, which is that of a stress."""
    energy: Array
    iterations: Array


def _solved(
    stiffness: Any, forces: Fields, medium: AbstractMedium, uniform: Any, control: Accuracy
) -> Fields:
    """Until the stress that is out of balance is the `tolerance` of the mean stress.

    It must also have fallen, for the sake of a weak contrast and of second derivatives.
    """
    size = math.prod(forces[0].shape)

    def dot(first: Fields, second: Fields) -> Array:
        return jnp.asarray(sum(map(jnp.sum, map(jnp.multiply, first, second)))) / size

    def moved(start: Fields, length: Array, direction: Fields) -> Fields:
        return tuple(one + length * other for one, other in zip(start, direction, strict=True))

    def unbalanced(search: _Search) -> Array:
        scale = jnp.maximum(search.energy, _NEXT_TO_NOTHING * uniform)
        return search.error > control.tolerance**2 * jnp.minimum(scale**2, _SLACK**2 * first.error)

    def step(search: _Search) -> _Search:
        pushed = stiffness(search.direction)
        length = search.error / dot(search.direction, pushed)
        residual = moved(search.residual, -length, pushed)
        smooth = medium.uniform_solve(residual)
        error = dot(residual, smooth)
        return _Search(
            moved(search.unknowns, length, search.direction),
            residual,
            moved(smooth, error / search.error, search.direction),
            error,
            search.energy - length * search.error,
            search.iterations + 1,
        )

    smooth, zeros = medium.uniform_solve(forces), tuple(map(jnp.zeros_like, forces))
    first = _Search(zeros, forces, smooth, dot(forces, smooth), uniform, jnp.int32(0))
    last = lax.while_loop(
        lambda s: unbalanced(s) & (s.iterations < control.max_iterations), step, first
    )
    failed = unbalanced(last) | ~jnp.isfinite(last.error)
    return tuple(jnp.where(failed, jnp.nan, one) for one in last.unknowns)
