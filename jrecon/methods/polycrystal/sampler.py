"""One polycrystal from a key: cells, orientations, twins, and then whole grains."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._grains.rotations import axes_of, to_bunge
from ..bodies.dice import Dice
from ..bodies.geometry import length
from ..bodies.painting import Points
from ..samplers import AbstractStart
from ..samples import Sample
from .cells import Cells
from .orienting import Drawn, Orienting
from .pieces import in_one_piece
from .twins import Twinning


class PolycrystalSampler(AbstractStart):
    cells: Cells
    twinning: Twinning
    orienting: Orienting
    steps: np.ndarray
    """The sides of a voxel, in the units of the cells' box."""
    units: np.ndarray
    """The true length of that unit along each axis, to any scale. They differ where the map's
    pixels are not square."""
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    tile: int = eqx.field(static=True)
    rough: bool = eqx.field(static=True)

    def _can_share(self, devices: int) -> bool:
        return False

    def sample(self, key: Array, labels: Array | None = None) -> Sample:
        dice = Dice.of(key)
        cells, twinning = self.cells, self.twinning
        phases, box = jnp.asarray(cells.phases), jnp.asarray(cells.box)
        (seeds, coarse), counts = (
            cells.arranged(dice.to("seeds")),
            twinning.counts(dice.to("counts")),
        )
        drawn = self.orienting.chosen(
            dice.to("turns"), phases, coarse, twinning.widths * (counts > 0)
        )
        points, normals = Points.of_voxels(self.steps), self._normals(drawn)
        numbers = cells.painted(seeds, dice.to("waves"), points, self.shape, self.tile, self.rough)
        across = length(normals * self.steps[:, None])
        numbers = twinning.divided(
            dice.to("layers"), counts, seeds, normals, box, points, numbers, across
        )
        rows = len(phases) * twinning.layers
        numbers = in_one_piece(numbers, rows, self.periodic)
        voxels = jnp.bincount(numbers.ravel(), length=rows).reshape(len(phases), -1)
        both = jnp.stack([voxels[:, ::2].sum(1), voxels[:, 1::2].sum(1)], 1)
        drawn = self.orienting.corrected(drawn, phases, both)
        return _numbered(numbers, voxels.ravel() > 0, phases, drawn, twinning.layers)

    def _normals(self, drawn: Drawn) -> Array:
        """Return the normals of the twin planes or, in 2D, of their traces; in the cells' box, and
        in array order.
        """
        in_sample = (drawn.planes[:, 1:, None] * axes_of(drawn.turns)).sum(1)
        normals = in_sample.T[::-1][-len(self.shape) :] * self.units[:, None]
        return normals / length(normals)[None]


def _numbered(numbers: Array, present: Array, phases: Array, drawn: Drawn, layers: int) -> Sample:
    """Number the grains from 0 without a gap.

    Rows of the tables beyond the last grain hold -1 and NaN.
    """
    places = jnp.cumsum(present, dtype=jnp.int32) - 1
    parents, layer = jnp.divmod(jnp.nonzero(present, size=len(present))[0], layers)
    turns = drawn.with_twins[parents, layer % 2]
    used = jnp.arange(len(present)) <= places[-1]
    tables = {
        "phases": jnp.where(used, phases[parents], -1),
        "orientations": jnp.where(used[:, None], to_bunge(turns), np.nan),
    }
    return Sample(places[numbers], tables)
