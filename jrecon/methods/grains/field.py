"""A field that is low inside grains and high between them.

Each cell of a periodic lattice holds one seed, anywhere in it. A grain is a seed's cell in the
power diagram. Lengths are in lattice cells.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..._base.bits import take
from .. import noise

_BUMP_RADIUS = 0.9


class GrainShape(NamedTuple):
    """Each is a length in lattice cells, or a factor on one."""

    bevel: ArrayLike
    """How far from a face its influence reaches. Small gives walls, and large gives channels."""
    roundness: ArrayLike
    """The pull towards spheres."""
    spread: ArrayLike
    """The range of the seeds' weights, and so of the sizes."""
    disorder: ArrayLike
    """The height of smooth random bumps, which open some gaps and close others."""


def draw_seeds(key: Array, cells: tuple[int, ...]) -> Array:
    """Per cell, uniform numbers: the seed's place on each axis, its weight, and its bump."""
    return noise.uniform(noise.bit_pairs(key, (len(cells) + 2, *cells))[0])


def grain_field(seeds: Array, points: Sequence[Array], grain_shape: GrainShape) -> Array:
    """The field at `points`: one array of coordinates per axis, which broadcast together."""
    cells, ndim = seeds.shape[1:], len(points)
    seeds = seeds.reshape(len(seeds), -1)
    shape = jnp.broadcast_shapes(*(axis.shape for axis in points))
    steps = jnp.array(list(itertools.product((-1, 0, 1), repeat=ndim)), jnp.int32)

    def seed(step: Sequence[Array]) -> tuple[list[Array], Array, Array]:
        """The way to the seed of a neighbouring cell, its power distance, and its bump."""
        corners = [jnp.floor(x).astype(jnp.int32) + s for x, s in zip(points, step, strict=True)]
        cell = jnp.ravel_multi_index(corners, cells, mode="wrap").astype(jnp.int32)
        *places, weight, bump = (take(row, cell) for row in seeds)
        way = [corner - x + place for corner, x, place in zip(corners, points, places, strict=True)]
        return way, _square(way) + grain_shape.spread * weight, bump - 0.5

    def nearer(best: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        power = seed(list(steps[number]))[1]
        return (jnp.minimum(power, best[0]), jnp.where(power < best[0], number, best[1])), None

    numbers = jnp.arange(len(steps), dtype=jnp.int32)
    start = jnp.full(shape, jnp.inf, jnp.float32), jnp.zeros(shape, jnp.int32)
    least, nearest = lax.scan(nearer, start, numbers)[0]
    own = seed([take(column, nearest) for column in steps.T])[0]

    def add(sums: tuple[Array, Array], number: Array) -> tuple[tuple[Array, Array], None]:
        way, power, bump = seed(list(steps[number]))
        apart = _square([a - b for a, b in zip(way, own, strict=True)])
        to_face = (power - least) * lax.rsqrt(4 * apart + 1e-12)
        near = jnp.where(number == nearest, 0, jnp.maximum(grain_shape.bevel - to_face, 0))
        bump *= jnp.maximum(1 - _square(way) / _BUMP_RADIUS**2, 0) ** 3
        return (sums[0] + near**2, sums[1] + bump), None

    zero = jnp.zeros(shape, jnp.float32)
    faces, bumps = lax.scan(add, (zero, zero), numbers)[0]
    return jnp.sqrt(faces) + grain_shape.roundness * jnp.sqrt(least) + grain_shape.disorder * bumps


def _square(vector: Sequence[Array]) -> Array:
    return sum((part * part for part in vector[1:]), vector[0] * vector[0])
