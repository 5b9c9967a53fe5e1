"""Cut fields into phases that hold exact numbers of voxels, without sorting the fields."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri

from .._base import sharding
from .._base.bits import WORD, columns, pack, running_counts, select, set_bits
from .._base.threads import fetched
from .._base.tracing import array_module, is_tracing

FREE = -1
"""In an array of fixed voxels, a voxel that is not fixed."""

_BOUND = 1e3
_NARROWEST = 1e-30
"""Of a bracket. Some operations flush smaller numbers to zero, and others do not."""
_INTERPOLATIONS = 6
_MAX_PROBES = 300


def lowest(field: Array, count: Array, guess: Array) -> Array:
    """True at exactly `count` voxels, those of lowest value. Infinite voxels are never chosen.

    Counting passes narrow a bracket round the cut until few values are left to sort. They start
    at `guess`, and take about four passes for a standard normal field. Ties go by position.
    """
    values = columns(field.ravel(), jnp.inf)
    few = min(max(field.size // 4096, 128), 2048)

    def unsettled(state: tuple[Array, Array, Array]) -> Array:
        (low, high), (under, over), probes = state
        middle = (low + high) / 2
        divisible = (low < middle) & (middle < high) & (high - low > _NARROWEST)
        return (over - under > few) & divisible & (probes < _MAX_PROBES)

    def narrow(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        edges, totals, probes = state
        (low, high), (under, over) = edges, totals
        # Aim just past the cut, on the side where the bracket is still wide.
        aim = count + jnp.where(over - count > count - under, few // 4, -(few // 4))
        share = ((aim - under) / (over - under)).astype(field.dtype)
        curved = ndtri(ndtr(low) + share * (ndtr(high) - ndtr(low)))
        probe = jnp.where(high - low < 0.01, low + share * (high - low), curved)
        probe = jnp.where(probes == 0, guess, probe)
        trusted = (low < probe) & (probe < high) & ((probes < _INTERPOLATIONS) | (probes % 2 == 1))
        probe = jnp.where(trusted, probe, (low + high) / 2)
        below = set_bits(pack(values < probe, 0))
        side = jnp.array([False, True]) == (below >= count)
        return jnp.where(side, probe, edges), jnp.where(side, below, totals), probes + 1

    start = jnp.array([-_BOUND, _BOUND], field.dtype), jnp.array([0, field.size], jnp.int32)
    (low, high), (under, over), _ = lax.while_loop(unsettled, narrow, (*start, jnp.int32(0)))

    # A bracket that stayed wide holds one repeated value; then the last voxel wanted is enough.
    last = count - under - 1
    first = jnp.where(over - under > few, last, 0)
    ranks = first + jnp.arange(few, dtype=jnp.int32)
    inside = pack((low <= values) & (values < high), 0)
    before = running_counts(inside)
    word, bit = select(inside, before, ranks)
    found = jnp.where(ranks < before[-1], values[bit, word], jnp.inf)
    pick = jnp.argsort(found, stable=True)[last - first]
    position = lax.iota(jnp.int32, len(inside)) * WORD + lax.iota(jnp.int32, WORD)[:, None]
    tied = (values == found[pick]) & (position <= word[pick] * WORD + bit[pick])
    chosen = ((values < found[pick]) | tied) & (count > 0)
    return chosen.ravel()[: field.size].reshape(field.shape)


def lowest_by_bisection(field: Array, count: Array) -> Array:
    """As `lowest`, in some 25 passes. It compiles in a fifth of the time, and splits over devices.

    The cut is built bit by bit: first among the values, ordered as integers, and then, if that
    leaves ties, among their positions.
    """
    whole = sharding.devices_for(len(field)) == 1
    values = columns(field.ravel().astype("f4"), jnp.inf) if whole else field.astype("f4")
    bits = lax.bitcast_convert_type(values, jnp.int32)
    values = jnp.where(bits < 0, np.int32(-(2**31)) - bits, bits)
    position = _tie_break(lax.iota(jnp.int32, values.size).reshape(values.shape), field.size)

    def below(keys: Array, cut: Array) -> Array:
        return set_bits(pack(keys < cut, 0)) if whole else jnp.sum(keys < cut, dtype=jnp.int32)

    def highest_cut(keys: Array) -> Array:
        """A cut with as many keys below it as are wanted, or else as near as ties allow."""

        def raise_cut(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            cut, taken, bit = state
            found = below(keys, cut + (1 << bit))
            fits = found <= count
            return jnp.where(fits, cut + (1 << bit), cut), jnp.where(fits, found, taken), bit - 1

        start = jnp.int32(-(2**31)), jnp.int32(0), jnp.int32(31)
        return lax.while_loop(lambda s: (s[1] < count) & (s[2] >= 0), raise_cut, start)[0]

    cut = highest_cut(values)
    keys = jnp.where(values == cut, position, jnp.where(values < cut, -1, np.int32(2**31 - 1)))
    chosen = keys < highest_cut(keys)
    return chosen.ravel()[: field.size].reshape(field.shape) if whole else chosen


def lowest_on_host(field: np.ndarray, count: int) -> np.ndarray:
    """As `lowest`, in NumPy."""
    if count == 0:
        return np.zeros(field.shape, bool)
    cut = np.partition(field, count - 1, None)[count - 1]
    chosen, tied = np.less(field, cut, order="C"), np.flatnonzero(field == cut)
    order = np.argsort(_tie_break(tied, field.size))
    chosen.ravel()[tied[order[: count - np.count_nonzero(chosen)]]] = True
    return chosen


def lowest_of(field: Any, count: Any) -> Any:
    """As `lowest`, for a field of any distribution, with or without a trace."""
    if is_tracing():
        return lowest_by_bisection(field, jnp.asarray(count))
    return lowest_on_host(field, int(count))


def _tie_break(positions: Any, size: int) -> Any:
    """The order of `columns`, word by word. It runs through the whole image again and again."""
    words = -(-size // WORD)
    return positions % words * WORD + positions // words


class Cuts(eqx.Module):
    """Peels phases off in turn: each takes the lowest voxels of a field among those left."""

    order: np.ndarray
    """The labels, in turn."""
    counts: np.ndarray | None
    """Free voxels for each phase, by label; None to apply the thresholds as they are."""
    fixed: np.ndarray | None
    levels: np.ndarray | None = None
    """For standard normal fields, the threshold of each phase but the last."""

    def __call__(self, field: Callable[[int], Any]) -> Any:
        """Labels, given the field for the first cut, the second, and so on.

        A field of whole numbers must stay below the largest of its type.
        """
        xp = array_module()
        *peeled, labels = xp.asarray(self.order)
        left = None if self.fixed is None else self.fixed == FREE
        for cut, phase in enumerate(peeled):
            values = field(cut) if is_tracing() else fetched(field(cut))
            if left is not None:
                floats = jnp.issubdtype(values.dtype, jnp.floating)
                values = xp.where(left, values, np.inf if floats else np.iinfo(values.dtype).max)
            taken = self._lowest(sharding.in_slabs(values), cut, phase)
            labels = xp.where(taken, phase, labels)
            if cut + 1 < len(peeled):
                left = ~taken if left is None else left & ~taken
        return sharding.in_slabs(with_fixed(labels, self.fixed))

    def _lowest(self, values: Any, cut: int, phase: Any) -> Any:
        if self.counts is None:
            return values < array_module().asarray(self.levels)[cut]
        count = array_module().asarray(self.counts)[phase]
        if self.levels is None or not is_tracing() or sharding.devices_for(len(values)) > 1:
            return lowest_of(values, count)
        return lowest(values, count, jnp.asarray(self.levels[cut]))


def with_fixed(labels: Any, fixed: np.ndarray | None) -> Any:
    if fixed is None:
        return labels
    return array_module().where(fixed == FREE, labels, fixed.astype(np.uint8))
