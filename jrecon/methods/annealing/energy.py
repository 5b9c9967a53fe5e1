"""The energy of a chain, and the change that a move would make to it."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.labels import one_hot
from ...descriptors import lags
from ...descriptors.incremental import BinMoves, as_dense, flat_change
from ..problem import Problem
from .canvas import Canvas
from .constraints import AbstractConstraint
from .terms import TrackedTerm

Residuals = tuple[Array, ...]
"""The tracked state of each term."""


class Footprint(NamedTuple):
    """The flat canvas positions that one proposal touches."""

    positions: Array
    """Its own voxels: one for a flip, two for a swap."""
    stencils: list[Array | None]
    """For each incremental term, its stencil round each voxel."""
    neighbourhoods: Array | None
    """For each voxel, what the constraint looks at."""


class Move(NamedTuple):
    """What a proposal would do."""

    old: Array
    """Shape (voxels,)."""
    new: Array
    """Shape (outcomes, voxels)."""
    allowed: Array
    """Shape (outcomes,)."""
    changes: tuple[Any, ...]
    """For each term, an array or `BinMoves` whose leading axis is the outcome."""


class TrackedEnergy(eqx.Module):
    """`Target.loss` on crisp images, kept up to date move by move under a constraint."""

    terms: tuple[TrackedTerm, ...]
    constraint: AbstractConstraint
    canvas: Canvas
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem, constraint: AbstractConstraint) -> None:
        self.terms = tuple(TrackedTerm(term, problem) for term in problem.target.terms)
        self.constraint, self.periodic = constraint, problem.periodic
        reach = np.abs(self.stencil(len(problem.shape))).max(0)
        margins = np.zeros_like(reach) if problem.periodic else np.maximum(reach, 1)
        self.canvas = Canvas(
            problem.shape, tuple((problem.shape + margins).tolist()), problem.phases
        )

    @property
    def incremental(self) -> bool:
        return all(term.incremental for term in self.terms)

    def stencil(self, ndim: int) -> np.ndarray:
        """Every offset that a move reads, and its opposite: shape (offsets, ndim)."""
        parts = [one.stencil(ndim) for term in self.terms if (one := term.incremental)]
        parts.append(lags.box(self.constraint.reach, ndim))
        offsets = np.concatenate([np.reshape(part, (-1, ndim)) for part in parts])
        return np.unique(np.concatenate([offsets, -offsets]), axis=0)

    def recount(self, labels: Array) -> Residuals:
        indicators = one_hot(labels, self.canvas.phases)
        return tuple(term.recount(indicators, self.periodic) for term in self.terms)

    def total(self, residuals: Residuals) -> Array:
        pairs = zip(self.terms, residuals, strict=True)
        return reduce(jnp.add, (jnp.sum(term.weight * term.exact(x) ** 2) for term, x in pairs))

    def error(self, residuals: Residuals) -> Array:
        pairs = zip(self.terms, residuals, strict=True)
        return reduce(jnp.maximum, (jnp.max(t.unit * jnp.abs(t.exact(x))) for t, x in pairs))

    def cost(self, residuals: Residuals, changes: tuple[Any, ...]) -> Array:
        """Of each outcome of one move."""
        costs = (
            term.cost(x, jax.vmap(partial(as_dense, size=len(x)))(change))
            for term, x, change in zip(self.terms, residuals, changes, strict=True)
        )
        return reduce(jnp.add, costs)

    def footprint(self, places: Array) -> Footprint:
        """Where a proposal at `places` (voxels, ndim) writes and reads."""

        def around(term: TrackedTerm) -> Array | None:
            if not (descriptor := term.incremental):
                return None
            stencil = np.reshape(descriptor.stencil(places.shape[1]), (-1, places.shape[1]))
            return jax.vmap(lambda place: self.canvas.around(place, stencil))(places)

        stencils = list(map(around, self.terms))
        neighbourhoods = jax.vmap(partial(self.constraint.neighbourhood, self.canvas))(places)
        return Footprint(places.sum(-1).astype(jnp.int32), stencils, neighbourhoods)

    def propose(self, read: Callable[[Array], Array], footprint: Footprint) -> Move:
        """Evaluate a swap of two voxels, or each way to flip one, for the incremental terms.

        `read` gives the `int32` labels at flat canvas positions.
        """
        ndim, phases = len(self.canvas.shape), self.canvas.phases
        positions, stencils, neighbourhoods = footprint
        old = read(positions)
        swap = len(old) == 2
        if swap:
            new = old[None, ::-1]
        else:
            new = (old + jnp.arange(1, phases, dtype=jnp.int32)[:, None]) % phases
        allowed = new[:, 0] != old[0]
        if neighbourhoods is not None:
            after = read(neighbourhoods)
            for position, labels in zip(positions, new.T, strict=True):
                after = jnp.where(neighbourhoods == position, labels[:, None, None], after)
            allowed &= jnp.all(self.constraint.allows(after), -1)
        changes = []
        for term, stencil in zip(self.terms, stencils, strict=True):
            if stencil is None or not (descriptor := term.incremental):
                changes.append(None)
                continue
            windows = read(stencil)
            if swap:
                # The second voxel flips after the first, and may see it.
                first = jnp.where(np.array([False, True]), positions[0], -1)
                windows = jnp.where(stencil == first[:, None], old[1], windows)
            if not self.periodic:
                windows = jnp.where(windows == phases, -1, windows)
            windows = windows.reshape(len(old), *np.shape(descriptor.stencil(ndim))[:-1])
            per_voxel = jax.vmap(lambda *voxel, d=descriptor: flat_change(d, *voxel, ndim))
            changes.append(_combine(jax.vmap(per_voxel, (None, None, 0))(windows, old, new)))
        return Move(old, new, allowed, tuple(changes))

    def propose_on(self, image: Array, residuals: Residuals, footprint: Footprint) -> Move:
        """`propose` on a whole painted image, with a change for every term."""
        move = self.propose(lambda at: image[at].astype(jnp.int32), footprint)

        def known(term: TrackedTerm, now: Array, change: Any) -> Any:
            def recomputed(new: Array) -> Array:
                moved = image.at[footprint.positions].set(new.astype(image.dtype))
                indicators = one_hot(self.canvas.crop(moved), self.canvas.phases)
                return term.recount(indicators, self.periodic) - now

            return jnp.stack([recomputed(new) for new in move.new]) if change is None else change

        return move._replace(changes=tuple(map(known, self.terms, residuals, move.changes)))


def _combine(change: Any) -> Any:
    """Join the changes of a proposal's voxels, which lie along axis 1."""
    if isinstance(change, BinMoves):
        return BinMoves(*(bins.reshape(len(bins), -1) for bins in change))
    return reduce(jnp.add, change.swapaxes(0, 1))
