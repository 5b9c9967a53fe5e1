"""Twins as lamellae: parallel planes cut a grain into layers, and every second one is its twin."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..bodies.dice import Dice
from ..bodies.geometry import Bodies, dot, length, orthonormal, solved
from ..bodies.painting import Points
from .cells import Cells, Population

MOST_LAMELLAE = 4
_THINNEST = 2.0
"""Voxels. A thinner sheet would fall apart where it runs across the grid."""
_ENDING = 0.5
"""The share of the lamellae that end inside their grain."""


class Twinning(eqx.Module):
    """How each grain is twinned."""

    lamellae: np.ndarray
    """The mean number of lamellae in a grain."""
    widths: np.ndarray
    most: int = eqx.field(static=True)

    @classmethod
    def of(cls, populations: Sequence[Population], cells: Cells, possible: bool) -> Twinning:
        per_length = np.array([one.twins / one.typical for one in populations])[cells.phases]
        widths = np.array([one.twin_width for one in populations], "f4")[cells.phases]
        return cls((2 * cells.radii * per_length).astype("f4"), widths, MOST_LAMELLAE * possible)

    @property
    def layers(self) -> int:
        """The most that a grain has. Layer n of grain i has the number i * layers + n."""
        return 2 * self.most + 1

    def counts(self, dice: Dice) -> Array:
        """Some grains have none, and others several."""
        luck = dice.uniform(2, len(self.lamellae))
        return jnp.minimum(jnp.floor(self.lamellae * (0.4 + 1.2 * luck[0]) + luck[1]), self.most)

    def divided(
        self,
        dice: Dice,
        counts: Array,
        seeds: Bodies,
        normals: Array,
        box: Any,
        points: Points,
        numbers: Array,
        voxel: Any = 1.0,
    ) -> Array:
        """The number of the layer at each point, given that of the cell.

        `voxel` is how thick one is along each grain's normal.
        """
        if not self.most:
            return numbers
        aslant = orthonormal([normals, dice.to("ends").normal(*normals.shape)])[1]
        half, across = (_half_width(seeds, direction) for direction in (normals, aslant))
        pitch = 2 * half / jnp.maximum(counts, 1)
        jitter, luck, reach = dice.uniform(3, self.most, len(counts))
        thinnest = _THINNEST * voxel
        widths = jnp.maximum(pitch * jnp.minimum(self.widths * (0.3 + 1.4 * luck), 0.9), thinnest)
        order, room = np.arange(self.most)[:, None], jnp.maximum(pitch - widths - thinnest, 0)
        starts = jnp.where(order < counts, pitch * order - half + jitter * room, np.inf)
        ends = jnp.where(reach < _ENDING, (reach / _ENDING - 0.6) * across, np.inf)
        indices, apart = jnp.indices(numbers.shape, np.float32, sparse=True), []
        for axis, side in enumerate(box):
            place = points.corner[axis] + dot(points.steps[:, axis], indices)
            apart.append((place - seeds.centres[axis][numbers] + side / 2) % side - side / 2)
        height, along = (dot(apart, [part[numbers] for part in x]) for x in (normals, aslant))
        layer = jnp.zeros_like(numbers)
        for n, (start, width, end) in enumerate(zip(starts, widths, ends, strict=True)):
            above, last = height - start[numbers], end[numbers]
            # Round a lamella that ends inside it, the grain stays one piece.
            beyond = jnp.where((above > 0) & (last == np.inf), 2 * n + 2, layer)
            layer = jnp.where(
                (above > 0) & (above <= width[numbers]) & (along < last), 2 * n + 1, beyond
            )
        return numbers * self.layers + layer


def _half_width(seeds: Bodies, direction: Array) -> Array:
    in_seed = solved(list(jnp.swapaxes(seeds.axes, 0, 1)), list(direction))
    return length([radius * part for radius, part in zip(seeds.radii, in_seed, strict=True)])
