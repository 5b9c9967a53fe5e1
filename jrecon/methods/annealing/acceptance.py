"""Decide one proposal and make its changes, in place: the core of the serial kernel.

Bins repeat within a change to a histogram, so its exact cost is found by making the change. Most
proposals are spared that: the part of the cost that is linear in the change is a lower bound,
takes reads alone, and is enough to reject them.
"""

import functools
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.bits import bump, entry
from ...descriptors.incremental import BinMoves
from .energy import Move, Residuals, TrackedEnergy
from .terms import TrackedTerm

_UNROLL = 9
"""Moves of a histogram that are priced in one turn of a loop: those of one 3 x 3 pattern."""


def accept_or_reject(
    energy: TrackedEnergy, residuals: Residuals, move: Move, limit: Array, probe: Array
) -> tuple[Residuals, Array, Array, Array]:
    """The residuals after a proposal, the labels of its best outcome, and whether that is taken.

    An outcome is taken if its cost is under its limit; of several, the one furthest under. Last
    comes the mean size of the costs, which is exact for a `probe`.
    """
    terms, counts = energy.terms, list(residuals)
    sparse = [term for term, change in enumerate(move.changes) if isinstance(change, BinMoves)]
    dense = [term for term in range(len(counts)) if term not in sparse]
    options, alone = [], len(limit) == 1
    hopeful, size = jnp.array(True), jnp.float32(0)
    for outcome in range(len(limit)):
        changes = jax.tree.map(itemgetter(outcome), move.changes)
        cost = sum(terms[t].cost(counts[t], changes[t]) for t in dense)
        least = cost + sum(_linear_cost(terms[t], counts[t], changes[t]) for t in sparse)
        hopeful = probe | (limit[outcome] >= least)
        for term in sparse:
            counts[term], more = _try(terms[term], counts[term], changes[term], hopeful)
            cost += more
            if not alone:
                counts[term] = _apply(counts[term], changes[term], -1, hopeful)
        size += abs(cost) / len(limit)
        options.append((jnp.where(hopeful, limit[outcome] - cost, -1), move.new[outcome], changes))
    best, new, changes = functools.reduce(_better, options)
    taken = best >= 0
    for term in dense:
        counts[term] += jnp.where(taken, changes[term], 0)
    for term in sparse:
        # A lone outcome was left in place on trial.
        sign, wanted = (-1, hopeful & ~taken) if alone else (1, taken)
        counts[term] = _apply(counts[term], changes[term], sign, wanted)
    return tuple(counts), new, taken, size


def _slope(term: TrackedTerm, counts: Array, at: Array, offset: float) -> Array:
    residual = entry(counts, at).astype(jnp.float32) - entry(term.rounding, at) + offset
    return 2 * entry(term.weight, at) * residual


def _linear_cost(term: TrackedTerm, counts: Array, change: BinMoves) -> Array:
    def add(move: Array, cost: Array) -> Array:
        source, destination = (_slope(term, counts, entry(bins, move), 0) for bins in change)
        return cost + (destination - source)

    return lax.fori_loop(0, len(change.sources), add, jnp.float32(0), unroll=_UNROLL)


def _try(term: TrackedTerm, counts: Array, change: BinMoves, wanted: Array) -> tuple[Array, Array]:
    """Make the change if `wanted`, and add up its cost."""

    def one(at: Array, step: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        counts = bump(state[0], at, step)
        return counts, state[1] + step * _slope(term, counts, at, -step / 2)

    return _each_bin(one, (counts, jnp.float32(0)), change, wanted)


def _apply(counts: Array, change: BinMoves, sign: int, wanted: Array) -> Array:
    return _each_bin(lambda at, step, counts: bump(counts, at, sign * step), counts, change, wanted)


def _each_bin(
    visit: Callable[[Array, int, Any], Any], state: Any, change: BinMoves, wanted: Array
) -> Any:
    # One write per turn, and reads only after it: otherwise XLA copies the histogram each turn.
    for bins, step in zip(change, (-1, 1), strict=True):

        def turn(move: Array, state: Any, bins: Array = bins, step: int = step) -> Any:
            return visit(entry(bins, move), step, state)

        state = lax.fori_loop(0, jnp.where(wanted, len(bins), 0), turn, state)
    return state


def _better(first: tuple[Any, ...], second: tuple[Any, ...]) -> tuple[Any, ...]:
    return jax.tree.map(functools.partial(jnp.where, first[0] >= second[0]), first, second)
