"""A packing of particles of one kind, and the voxels that it gives to each phase."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._grains.measures import size_of
from ..bodies import geometry
from ..bodies.dice import Dice
from ..bodies.geometry import Bodies
from ..bodies.packing import packed
from ..bodies.painting import Painted, Points, paint, smooth_noise, tile_for
from ..bodies.search import Search
from ..bodies.sizes import Sizes
from ..threshold import Cuts

_FACETS = {2: 6, 3: 12}
_DEEPEST_FACET = 0.45
"""The share of the radius that a facet of the most angular particle cuts off."""
_NEIGHBOURS, _MOST_KEPT = {2: 10, 3: 20}, 32
_COATING = 1.5
"""The voxels over which a particle draws another phase to its surface."""
_NEVER = 1e4


class Species(NamedTuple):
    """A kind of particle and its share of the sample, with lengths in voxels."""

    fraction: float
    sizes: Sizes
    proportions: np.ndarray
    """The logarithms of a particle's radii, less their mean."""
    leaning: np.ndarray
    """The matrix that leans the first axis, as for `random_axes`."""
    gap: float
    """The least between two. If it is negative, they press into each other."""
    fibres: bool = False
    angularity: float | None = None
    """How deep the facets cut, from 0 to 1, or None for particles that have none."""
    variety: float = 0.0
    """The share by which the proportions vary."""
    parting: float | None = None
    """The gap that is cut where two meet, if it is not the same. Below 0, a neck joins them."""

    @property
    def ndim(self) -> int:
        return len(self.proportions)

    def number_in(self, volume: float) -> float:
        return self.sizes.number_in(self.fraction * volume, self.ndim)

    @property
    def radii(self) -> np.ndarray:
        """The radii of a particle with the volume of a ball of diameter 1."""
        fuller = (1.5 if self.ndim == 3 else 4 / np.pi) if self.fibres else 1
        return np.exp(self.proportions) / 2 / fuller ** (1 / self.ndim)


class Pack(eqx.Module):
    """All that is alike in every sample."""

    box: np.ndarray
    steps: np.ndarray
    """The sides of a voxel, in the units of the box."""
    radii: np.ndarray
    proportions: np.ndarray
    """The most by which the logarithms of those vary."""
    leaning: np.ndarray
    turning: np.ndarray
    gap: np.ndarray
    parting: np.ndarray
    angularity: np.ndarray | None
    fibres: bool = eqx.field(static=True)
    searches: tuple[Search, Search] = eqx.field(static=True)
    """The search for a particle's neighbours, and that for the particles which a tile of voxels
    meets."""
    tile: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        species: Species,
        box: np.ndarray,
        count: int,
        like: Pack | None = None,
        steps: Any = 1.0,
    ) -> Pack:
        """With `like`, it shares that one's compiled code."""
        ndim, volume = species.ndim, species.fraction * box.prod()
        steps = np.broadcast_to(steps, ndim)
        radii = species.radii[:, None] * species.sizes.filling(volume, ndim, count)
        varied = species.variety * species.proportions
        longest = radii.max() * np.exp(varied.max()) + species.fibres * radii[-1].max()
        longest += max(species.gap, 0) / 2
        tile = tile_for(2.2 * np.median(radii.min(0)) / steps.max(), ndim)
        span = tile * steps.max()
        meeting = size_of(np.array(2.0), ndim) * (radii + span).prod(0).sum() / box.prod()
        searches = (
            Search.of(box, count, 2.1 * longest, _NEIGHBOURS[ndim]),
            Search.of(
                box, count, 1.3 * longest + span, min(math.ceil(2 * meeting) + 5, _MOST_KEPT)
            ),
        )
        # Particles turn only in planes in which no direction is preferred.
        widths = np.linalg.norm(species.leaning, axis=1)
        turning = (np.minimum.outer(widths, widths) / widths.max()) ** 4
        parting = max(species.gap, 0) if species.parting is None else species.parting
        floats = [
            np.asarray(x, "f4")
            for x in (box, steps, radii, varied, species.leaning, turning, species.gap, parting)
        ]
        angularity = None if species.angularity is None else np.asarray(species.angularity, "f4")
        static = (like.searches, like.tile) if like else (searches, tile)
        return cls(*floats, angularity, species.fibres, *static)  # pyright: ignore

    def arranged(self, dice: Dice, rounds: int) -> tuple[Bodies, Array]:
        """The particles, and how deep each still reaches into another or into the gap round it."""
        (ndim, count), box = self.radii.shape, jnp.asarray(self.box)
        luck = dice.to("places").uniform(ndim + 1, count)
        radii = self.radii * jnp.exp(self.proportions[:, None] * (2 * luck[-1] - 1))
        axes = geometry.random_axes(dice.to("axes"), count, self.leaning)
        bodies = Bodies(box[:, None] * luck[:-1], axes, radii, jnp.zeros(count, np.float32))
        return self.pushed(dice.to("slides"), self._faceted(dice.to("facets"), bodies), rounds)

    def pushed(self, dice: Dice, bodies: Bodies, rounds: int) -> tuple[Bodies, Array]:
        """One with facets is pushed as the ellipsoid of its volume."""
        radii = bodies.radii * (self.radii.prod(0) / bodies.radii.prod(0)) ** (1 / len(self.box))
        # A negative gap must leave the smallest particles something to push with.
        smooth = Bodies(*bodies[:2], radii, jnp.maximum(self.gap / 2, -0.7 * radii.min(0)))
        gap = geometry.between_fibres if self.fibres else geometry.between_ellipsoids
        box = jnp.asarray(self.box)
        moved, overlaps = packed(dice, self.searches[0], smooth, box, gap, self.turning, rounds)
        return bodies._replace(centres=moved.centres, axes=moved.axes), overlaps

    @property
    def voxels(self) -> Points:
        return Points.of_voxels(self.steps)

    def _faceted(self, dice: Dice, bodies: Bodies) -> Bodies:
        """Cut facets into the bodies, and grow each by as much as its facets cut off."""
        if self.angularity is None:
            return bodies
        ndim, count = bodies.radii.shape
        evenly, luck = (
            _directions(_FACETS[ndim], ndim),
            dice.uniform(ndim + 1, _FACETS[ndim], count),
        )
        normals = evenly[..., None] + 0.9 * (luck[:-1] - 0.5)
        depths = 1 - _DEEPEST_FACET * self.angularity * (0.5 + 0.5 * luck[-1])
        facets = jnp.swapaxes(normals / (geometry.length(normals) * depths), 0, 1)
        levels = geometry.faceted(facets, list(_directions(64, ndim)[..., None]))
        scale = jnp.mean(levels**-ndim, 0) ** (-1 / ndim)
        return bodies._replace(radii=bodies.radii * scale, facets=facets)

    def painted(self, bodies: Bodies, points: Points, shape: tuple[int, ...]) -> Painted:
        distance = geometry.to_fibre if self.fibres else geometry.to_ellipsoid
        box = jnp.asarray(self.box)
        return paint(self.searches[1], bodies, box, distance, points, shape, self.tile)

    def fraction_that_fits(self, overlaps: Any) -> float:
        """About that at which the particles would no longer overlap."""
        ndim, least = len(self.box), self.radii.min(0)
        volumes, shrunk = self.radii.prod(0), (1 - 0.4 * np.asarray(overlaps) / least).clip(0)
        fuller = (1.5 if ndim == 3 else 4 / np.pi) if self.fibres else 1
        whole = size_of(np.array(2.0), ndim) * fuller / math.prod(self.box)
        return float(whole * np.sum(volumes * shrunk ** (ndim - self.fibres)))


def _directions(count: int, ndim: int) -> np.ndarray:
    """Spread evenly round a circle or a sphere: shape (ndim, count)."""
    steps = np.arange(count) + 0.5
    if ndim == 2:
        return np.array([f(2 * np.pi * steps / count) for f in (np.cos, np.sin)], "f4")
    height, turn = 1 - 2 * steps / count, np.pi * (1 + 5**0.5) * steps
    return np.array([height, *((1 - height**2) ** 0.5 * f(turn) for f in (np.cos, np.sin))], "f4")


class Filling(eqx.Module):
    """The particles take their exact number of voxels, and any other phases share the rest."""

    cuts: Cuts
    widths: np.ndarray
    """The width of the blobs of each further phase but the last, or one for each axis."""
    coatings: np.ndarray
    """How strongly each is drawn to the particles."""

    def labels(self, dice: Dice, painted: Painted, parting: Any) -> Array:
        """All surfaces move in or out alike until the count is right, but keep the `parting`."""
        margin, neck = painted.next_nearest - painted.nearest, jnp.maximum(-4 * parting, 1e-6)
        depth = painted.nearest - jnp.maximum(neck - margin, 0) ** 2 / (4 * neck)
        # The voxels between two particles come last, and those in the middle last of all.
        depth = jnp.where(margin < parting, _NEVER - margin, depth)

        def field(cut: int) -> Array:
            if not cut:
                return depth
            near = jnp.exp(-jnp.maximum(painted.nearest, 0) / _COATING)
            blobs = smooth_noise(dice.to(cut), near.shape, self.widths[cut - 1])
            return blobs - self.coatings[cut - 1] * near

        return self.cuts(field)
