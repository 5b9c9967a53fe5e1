"""Find the nearest body at each point of a grid. Each tile of points tries only a few bodies."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .dice import Dice
from .geometry import Bodies, Distance
from .search import Search

_AT_ONCE = 2**15
"""Points, or candidates for them, which then stay in a CPU's cache."""
_ON_ACCELERATOR = 2**8
"""An accelerator takes this many times as many at once."""


class Points(NamedTuple):
    """A grid in the box. It may be a plane in a volume."""

    corner: Any
    steps: Any
    """The step in the box for each axis of the grid, with shape (axes of the grid, axes of the
    box)."""

    @classmethod
    def of_voxels(cls, sides: Any) -> "Points":
        """The grid of a sample, whose voxels have these sides."""
        return cls(np.zeros(len(sides), "f4"), jnp.diag(sides))


class Painted(NamedTuple):
    numbers: Array
    """The number of the body that is nearest to each point."""
    nearest: Array
    next_nearest: Array


def batch_for(each: int) -> int:
    """How many to work on at a time, of things that have so many points or candidates."""
    return max(_AT_ONCE * (1 if jax.default_backend() == "cpu" else _ON_ACCELERATOR) // each, 1)


def in_batches(work: Any, items: Any, count: int, each: int) -> Any:
    """As `lax.map`, with the last batch filled up, so that `work` is compiled once."""
    batches = -(-count // batch_for(each))
    size = -(-count // batches)
    padded = jax.tree.map(
        lambda x: jnp.pad(x, [(0, batches * size - count)] + [(0, 0)] * (x.ndim - 1)), items
    )
    return jax.tree.map(lambda x: x[:count], lax.map(work, padded, batch_size=size))


def paint(
    search: Search,
    bodies: Bodies,
    box: Array,
    distance: Distance,
    points: Points,
    shape: tuple[int, ...],
    tile: int,
    warp: Array | None = None,
) -> Painted:
    """`warp` moves each point, and has shape (axes of the box, *shape)."""
    tiles, table = [-(-side // tile) for side in shape], search.table(bodies.centres, box)
    sides, middle = [tile] * len(shape), (tile - 1) / 2

    def placed(indices: Any) -> Array:
        flat = indices.reshape(len(shape), -1)
        return jnp.matmul(jnp.asarray(points.steps).T, flat, precision="highest")

    within = placed(np.indices(sides, np.float32) - middle)
    places = points.corner[:, None] + placed(jnp.indices(tiles, np.float32) * tile + middle)
    origin = [0.0] * len(box)

    def one_tile(given: tuple[Array, Array | None]) -> Painted:
        place, moved = given
        numbers, near = search.nearest(table, bodies, box, place, lambda _, x: distance(x, origin))
        own = list(within if moved is None else within + moved)

        def with_one(found: Painted, one: tuple[Array, Bodies]) -> tuple[Painted, None]:
            gap = distance(one[1], own)
            closer, further = gap < found.nearest, jnp.maximum(gap, found.nearest)
            numbers, nearest = (
                jnp.where(closer, one[0], found.numbers),
                jnp.minimum(gap, found.nearest),
            )
            return Painted(numbers, nearest, jnp.minimum(further, found.next_nearest)), None

        unknown = jnp.full(within.shape[1], np.inf, np.float32)
        none = Painted(jnp.zeros(len(unknown), jnp.int32), unknown, unknown)
        return lax.scan(
            with_one, none, (numbers, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), near))
        )[0]

    moves = None if warp is None else jnp.stack([_tiled(one, tiles, tile) for one in warp], 1)
    each = max(tile ** len(shape), search.candidates // 4)
    found = in_batches(one_tile, (places.T, moves), math.prod(tiles), each)
    return Painted(*(_untiled(one, tiles, tile)[*map(slice, shape)] for one in found))


def _tiled(grid: Array, tiles: list[int], tile: int) -> Array:
    grid = jnp.pad(grid, [(0, n * tile - side) for n, side in zip(tiles, grid.shape, strict=True)])
    split = grid.reshape([size for n in tiles for size in (n, tile)])
    order = [*range(0, split.ndim, 2), *range(1, split.ndim, 2)]
    return split.transpose(order).reshape(math.prod(tiles), -1)


def _untiled(rows: Array, tiles: list[int], tile: int) -> Array:
    order = [axis + half * len(tiles) for axis in range(len(tiles)) for half in (0, 1)]
    return (
        rows.reshape(*tiles, *[tile] * len(tiles))
        .transpose(order)
        .reshape([n * tile for n in tiles])
    )


def tile_for(width: float, ndim: int) -> int:
    """Points along a tile that meets only a few bodies, if those are so many points wide."""
    return int(np.clip(2 ** np.floor(np.log2(max(width, 1))), 2, 8 if ndim == 3 else 16))


def smooth_noise(dice: Dice, shape: tuple[int, ...], width: Any) -> Array:
    """It wraps round, has a deviation of 1, and is white noise blurred over about `width`.

    That is one number of points, or one for each axis.
    """
    waves = np.ix_(*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1]))
    pairs = zip(jnp.broadcast_to(width, len(shape)), waves, strict=True)
    blur = math.prod(jnp.exp(-2 * (np.pi * own * wave.astype("f4")) ** 2) for own, wave in pairs)
    field = jnp.fft.irfftn(blur * jnp.fft.rfftn(dice.normal(*shape)), shape)
    return field / (jnp.sqrt(jnp.mean(field**2)) + 1e-20)
