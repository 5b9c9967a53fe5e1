"""Grains as cells round ellipsoids: each point belongs to the one whose surface is nearest.

That is an anisotropic Apollonius diagram. As in a metal, a small grain bulges into a large one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from ..._grains.measures import size_of
from ..bodies.dice import Dice
from ..bodies.geometry import Bodies, random_axes, to_cell
from ..bodies.painting import Points, paint, smooth_noise, tile_for
from ..bodies.search import Search
from ..bodies.sizes import Sizes

_ROUNDS = 14
"""The rounds that move each seed to its cell's centroid, and its surface towards the volume that it
wants."""
_POINTS = {2: 36, 3: 64}
"""The points for each grain on which those rounds measure it."""
_KEPT = {2: 16, 3: 32}
_GAIN = 0.9
_WAVES = 0.05
"""The width of the waves in a rough boundary, over the diameter of a typical grain."""


class Population(NamedTuple):
    """The grains of one phase, before any twins divide them. Lengths are in voxels."""

    fraction: float
    sizes: Sizes
    stretch: np.ndarray
    """The logarithm of the matrix that stretches all grains alike."""
    aspect: float
    """The logarithm of each grain's own, in a direction of its own."""
    twins: float = 0.0
    """The lamellae in a grain of the typical size."""
    twin_width: float = 0.3
    """The share of a grain that they take."""

    def number_in(self, volume: float) -> float:
        return self.sizes.number_in(self.fraction * volume, len(self.stretch))

    @property
    def typical(self) -> float:
        return self.sizes.typical(len(self.stretch))


class Cells(eqx.Module):
    """All that is alike in every sample. Arrays have a last axis over the grains."""

    box: np.ndarray
    phases: np.ndarray
    radii: np.ndarray
    """The radius of the sphere with the volume that each grain wants."""
    aspects: np.ndarray
    shrinking: np.ndarray
    """The matrix that undoes its stretch."""
    roughness: np.ndarray
    """How far points are moved before they are given to a cell, and over what width."""
    search: Search = eqx.field(static=True)
    lattice: tuple[int, ...] = eqx.field(static=True)
    """The points on which cells are measured."""

    @classmethod
    def of(
        cls,
        populations: Sequence[Population],
        roughness: float,
        box: np.ndarray,
        counts: Sequence[int],
        like: Cells | None = None,
    ) -> Cells:
        """With `like`, it shares that one's compiled code."""
        ndim, volume, total = len(box), float(box.prod()), sum(counts)
        each = [
            one.sizes.filling(one.fraction * volume, ndim, count)
            for one, count in zip(populations, counts, strict=True)
            if count
        ]
        phases, radii = (
            np.repeat(np.arange(len(counts), dtype="i4"), counts),
            np.concatenate(each) / 2,
        )
        aspects = np.array([one.aspect for one in populations])[phases]
        stretches = np.array([scipy.linalg.expm(one.stretch) for one in populations])
        pitch = max((volume / total / _POINTS[ndim]) ** (1 / ndim), 1)
        pitch = min(pitch, (volume / 2**12) ** (1 / ndim))
        longest = radii * np.exp(aspects / 3) * np.linalg.norm(stretches, axis=1)[phases].T
        search = Search.of(box, total, 1.1 * longest.max(1) + 3 * pitch, _KEPT[ndim])
        lattice = tuple(max(round(side / pitch), 2) for side in box)
        width = _WAVES * sum(one.fraction * one.typical for one in populations)
        floats = (
            radii,
            aspects,
            np.moveaxis(np.linalg.inv(stretches)[phases], 0, -1),
            [roughness * width, max(width, 0.8)],
        )
        static = (like.search, like.lattice) if like else (search, lattice)
        return cls(box.astype("f4"), phases, *(np.array(x, "f4") for x in floats), *static)  # pyright: ignore

    def arranged(self, dice: Dice) -> tuple[Bodies, Array]:
        """The seeds, and the number of the cell at each point of the `lattice`."""
        ndim, count, box = len(self.box), len(self.radii), jnp.asarray(self.box)
        centres = box[:, None] * dice.to("places").uniform(ndim, count)
        # A stretched seed is measured along axes that are shrunk, and so no longer square.
        own = random_axes(dice.to("axes"), count, np.eye(ndim, dtype="f4"))
        axes = (own[:, :, None] * self.shrinking[None]).sum(1)
        shapes = jnp.exp(np.linspace(0.5, -0.5, ndim, dtype="f4")[:, None] * self.aspects[None])
        seeds = Bodies(centres, axes, self.radii[None] * shapes, jnp.zeros(count, np.float32))
        first, shifts = (seeds, jnp.zeros(self.lattice, jnp.int32)), dice.uniform(_ROUNDS, ndim)
        return lax.scan(lambda state, own: (self._relaxed(state[0], own), None), first, shifts)[0]

    def _relaxed(self, seeds: Bodies, shift: Array) -> tuple[Bodies, Array]:
        box, ndim = jnp.asarray(self.box), len(self.box)
        pitch = box / np.array(self.lattice, "f4")
        points = Points(pitch * shift, jnp.diag(pitch))
        numbers = paint(self.search, seeds, box, to_cell, points, self.lattice, 4).numbers
        flat, places = numbers.ravel(), jnp.indices(self.lattice, np.float32).reshape(ndim, -1)
        apart = points.corner[:, None] + pitch[:, None] * places - seeds.centres[:, flat]
        apart -= box[:, None] * jnp.rint(apart / box[:, None])
        columns = jnp.concatenate([jnp.ones_like(apart[:1]), apart]).T
        counts, *sums = jax.ops.segment_sum(columns, flat, len(self.radii)).T
        wanted = size_of(2 * self.radii, ndim) / pitch.prod()
        # With a point more on both sides, a cell that the lattice misses by chance grows gently.
        short = 1 - ((counts + 1) / (wanted + 1)) ** (1 / ndim)
        centres = seeds.centres + jnp.stack(sums) / (counts + 1)[None]
        growth = seeds.growth + _GAIN * jnp.maximum(short, -0.5) * jnp.maximum(
            self.radii, pitch.min()
        )
        return seeds._replace(centres=centres % box[:, None], growth=growth), numbers

    def painted(
        self,
        seeds: Bodies,
        dice: Dice,
        points: Points,
        shape: tuple[int, ...],
        tile: int,
        rough: bool,
    ) -> Array:
        """The number of the cell at each point."""
        warp, (size, width) = None, self.roughness
        if rough:
            axes, widths = jnp.arange(len(self.box)), width / jnp.linalg.norm(points.steps, axis=1)
            warp = lax.map(lambda axis: size * smooth_noise(dice.to(axis), shape, widths), axes)
        box = jnp.asarray(self.box)
        return paint(self.search, seeds, box, to_cell, points, shape, tile, warp).numbers

    def tile(self, ndim: int, step: float = 1) -> int:
        """Choose the side of a tile, for a grid with so many axes and this longest step."""
        width = (math.prod(self.box) / len(self.radii)) ** (1 / len(self.box))
        return tile_for(0.9 * width / step, ndim)
