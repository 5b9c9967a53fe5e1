"""Draw the voxels and acceptance noise for all proposals of one step at once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.bits import columns, pack, running_counts, select, take
from ..._base.labels import one_hot
from .. import noise
from .canvas import Canvas


class Proposals(NamedTuple):
    sites: Array
    """Flat positions in the image, shape (proposals, 1 or 2)."""
    valid: Array
    allowance: Array
    """The rise in energy, over the temperature, that each outcome may cause."""


class Candidates:
    """The voxels to draw from, ranked phase by phase.

    Voxel i of the flat `labels` has `weights[i]` ranks, but no more than `most`.
    """

    def __init__(self, labels: Array, weights: Array, phases: int, most: int) -> None:
        weights = columns(weights, 0)
        copies = pack(weights > jnp.arange(most, dtype=jnp.uint8)[:, None, None], 1)
        members = pack(one_hot(columns(labels, 0), phases), 1)
        self._columns = weights.shape[-1]
        self._size = labels.size
        self._words = (members[:, None] & copies).ravel()
        self._before = running_counts(self._words)
        self.bounds = self._before[:: copies.size]
        """The first rank of each phase, and then the number of ranks."""

    def sites(self, ranks: Array) -> Array:
        word, bit = select(self._words, self._before, ranks)
        return jnp.minimum(bit * self._columns + word % self._columns, self._size - 1)


def draw_flips(key: Array, candidates: Candidates, count: int) -> Proposals:
    """Gibbs sampling: with Gumbel noise on each outcome, the best one follows Boltzmann's law."""
    phases, total = len(candidates.bounds) - 1, candidates.bounds[-1]
    picks, chances = noise.bit_pairs(key, (phases, count))
    sites = candidates.sites(_below(picks[0], total))
    gumbel = -jnp.log(-jnp.log(noise.uniform(chances.T)))
    valid = jnp.broadcast_to(total > 0, count)
    return Proposals(sites[:, None], valid, gumbel[:, 1:] - gumbel[:, :1])


def draw_swaps(key: Array, candidates: Candidates, count: int) -> Proposals:
    """Metropolis sampling: any voxel, and then one of another phase."""
    total = candidates.bounds[-1]
    pick_key, chance_key = jax.random.split(key)
    picks, chances = noise.bit_pairs(pick_key, (count,)), noise.bit_pairs(chance_key, (count,))
    first = _below(picks[0], total)
    starts, ends = candidates.bounds[:-1, None], candidates.bounds[1:, None]
    begin = jnp.max(jnp.where(starts <= first, starts, 0), 0)
    own = jnp.min(jnp.where(ends > first, ends, total), 0) - begin
    second = _below(picks[1], total - own)
    second += jnp.where(second >= begin, own, 0)
    sites = candidates.sites(jnp.where(jnp.arange(2)[:, None] == 0, first, second)).T
    return Proposals(sites, total > own, -jnp.log(noise.uniform(chances[0]))[:, None])


def first_visits(proposals: Proposals, size: int) -> Proposals:
    """Drop proposals that share a voxel with an earlier one.

    Swaps are drawn by the phases at the start of a step. With each voxel in one swap at most,
    the reverse step is drawn just as often, which detailed balance requires.
    """
    sites = proposals.sites
    number = jnp.broadcast_to(jnp.arange(len(sites), dtype=jnp.int32)[:, None], sites.shape)
    earliest = jnp.full(size, len(sites), jnp.int32).at[sites].min(number)
    return proposals._replace(valid=proposals.valid & jnp.all(earliest[sites] == number, -1))


def _below(bits: Array, limit: Array) -> Array:
    return (bits % jnp.maximum(limit, 1).astype(jnp.uint32)).astype(jnp.int32)


def unlike_neighbours_at(canvas: Canvas, image: Array, sites: Array) -> Array:
    """`unlike_neighbours` of some voxels, at a cost that follows their number."""
    places = canvas.locate(sites)
    own = take(image, places.sum(-1))
    steps = np.eye(len(canvas.shape), dtype=int)
    steps = jnp.asarray(np.concatenate([steps, -steps]))

    def add(count: Array, step: Array) -> tuple[Array, None]:
        other = take(image, canvas.around(places.T, step))
        return count + ((other != own) & (other != canvas.phases)), None

    return lax.scan(add, jnp.zeros_like(own), steps)[0]


def unlike_neighbours(labels: Array, periodic: bool) -> Array:
    """For each voxel, how many of its face neighbours are of another phase."""
    padded = labels
    for axis in range(labels.ndim):
        first, last = (lax.index_in_dim(padded, end, axis) for end in (0, -1))
        padded = jnp.concatenate([last, padded, first] if periodic else [first, padded, last], axis)
    steps = jnp.eye(labels.ndim, dtype=jnp.int32)

    # As a loop, this is not fused into the packing that follows, where it would run per bit.
    def add(axis: Array, count: Array) -> Array:
        for corner in (1 + steps[axis], 1 - steps[axis]):
            count += lax.dynamic_slice(padded, list(corner), labels.shape) != labels
        return count

    return lax.fori_loop(0, labels.ndim, add, jnp.zeros_like(labels))
