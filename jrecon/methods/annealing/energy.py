"""The energy of a chain, and the change that a move would make to it."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...descriptors import lags
from ...descriptors.base import AbstractIncremental, Sparse, one_hot
from .. import ternary
from ..base import Problem
from .canvas import Canvas
from .terms import Account

Excess = tuple[Array, ...]
"""The tracked state of each account."""


class Reach(NamedTuple):
    """The flat canvas positions that one proposal touches."""

    positions: Array
    """Its own voxels: one for a flip, two for a swap."""
    spots: list[Array | None]
    """For each incremental term, its stencil round each voxel."""
    siblings: Array | None
    """For each voxel, its block, if blocks must stay mixed."""


class Move(NamedTuple):
    """What a proposal would do."""

    old: Array
    """Shape (voxels,)."""
    new: Array
    """Shape (outcomes, voxels)."""
    allowed: Array
    """Shape (outcomes,)."""
    changes: tuple[Any, ...]
    """For each term, an array or a `Sparse` whose leading axis is the outcome."""


class Ledger(eqx.Module):
    """All terms of a target, on the canvas of one problem."""

    accounts: tuple[Account, ...]
    canvas: Canvas
    periodic: bool = eqx.field(static=True)
    keeps_gray: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.accounts = tuple(Account(term, problem) for term in problem.target.terms)
        self.periodic = problem.periodic
        self.keeps_gray = problem.gray_parents is not None
        reach = int(np.abs(self._stencil(len(problem.shape))).max())
        padded = tuple(side + (0 if problem.periodic else max(reach, 1)) for side in problem.shape)
        self.canvas = Canvas(problem.shape, padded, problem.phases)

    @property
    def incremental(self) -> bool:
        return all(account.incremental for account in self.accounts)

    def stencil(self) -> np.ndarray:
        """Every offset that a move reads, shape (offsets, ndim)."""
        return self._stencil(len(self.canvas.shape))

    def _stencil(self, ndim: int) -> np.ndarray:
        parts = [
            a.descriptor.stencil(ndim)
            for a in self.accounts
            if isinstance(a.descriptor, AbstractIncremental)
        ]
        parts.append(lags.box(int(self.keeps_gray), ndim))
        return np.unique(np.concatenate([part.reshape(-1, ndim) for part in parts]), axis=0)

    def recount(self, labels: Array) -> Excess:
        indicators = one_hot(labels, self.canvas.phases)
        return tuple(account.recount(indicators, self.periodic) for account in self.accounts)

    def energy(self, excess: Excess) -> Array:
        terms = zip(self.accounts, excess, strict=True)
        return reduce(jnp.add, (jnp.sum(a.stiffness * a.residual(x) ** 2) for a, x in terms))

    def error(self, excess: Excess) -> Array:
        terms = zip(self.accounts, excess, strict=True)
        return reduce(jnp.maximum, (jnp.max(a.unit * jnp.abs(a.residual(x))) for a, x in terms))

    def cost(self, excess: Excess, changes: tuple[Array, ...]) -> Array:
        terms = zip(self.accounts, excess, changes, strict=True)
        return reduce(jnp.add, (account.cost(x, change) for account, x, change in terms))

    def reach(self, places: Array) -> Reach:
        """Where a proposal at `places` (voxels, ndim) writes and reads."""

        def around(descriptor: AbstractIncremental) -> Array:
            stencil = descriptor.stencil(places.shape[1]).reshape(-1, places.shape[1])
            return jax.vmap(lambda place: self.canvas.around(place, stencil))(places)

        descriptors = [account.descriptor for account in self.accounts]
        spots = [around(d) if isinstance(d, AbstractIncremental) else None for d in descriptors]
        siblings = jax.vmap(self.canvas.siblings)(places) if self.keeps_gray else None
        return Reach(places.sum(-1).astype(jnp.int32), spots, siblings)

    def propose(self, read: Callable[[Array], Array], reach: Reach) -> Move:
        """Evaluate a swap of two voxels, or each way to flip one, for the incremental terms.

        `read` gives the `int32` labels at flat canvas positions.
        """
        ndim, phases = len(self.canvas.shape), self.canvas.phases
        old = read(reach.positions)
        swap = len(old) == 2
        if swap:
            new = old[None, ::-1]
        else:
            new = (old + jnp.arange(1, phases, dtype=jnp.int32)[:, None]) % phases
        allowed = new[:, 0] != old[0]
        if reach.siblings is not None:
            blocks = read(reach.siblings)
            for position, labels in zip(reach.positions, new.T, strict=True):
                blocks = jnp.where(reach.siblings == position, labels[:, None, None], blocks)
            allowed &= jnp.all(ternary.parent(blocks, -1) == ternary.GRAY, -1)
        changes = []
        for account, spots in zip(self.accounts, reach.spots, strict=True):
            descriptor = account.descriptor
            if spots is None or not isinstance(descriptor, AbstractIncremental):
                changes.append(None)
                continue
            windows = read(spots)
            if swap:
                # The second voxel flips after the first, and may see it.
                first = jnp.where(np.array([False, True]), reach.positions[0], -1)
                windows = jnp.where(spots == first[:, None], old[1], windows)
            if not self.periodic:
                windows = jnp.where(windows == phases, -1, windows)
            windows = windows.reshape(len(old), *descriptor.stencil(ndim).shape[:-1])
            per_voxel = jax.vmap(partial(descriptor.change, ndim=ndim))
            changes.append(_combine(jax.vmap(per_voxel, (None, None, 0))(windows, old, new)))
        return Move(old, new, allowed, tuple(changes))

    def propose_on(self, image: Array, excess: Excess, reach: Reach) -> Move:
        """`propose` on a whole painted image, with a dense change for every term."""
        move = self.propose(lambda at: image[at].astype(jnp.int32), reach)

        def dense(account: Account, now: Array, change: Any) -> Array:
            def spread(one: Sparse) -> Array:
                return jnp.zeros_like(now).at[one.sources].add(-1).at[one.destinations].add(1)

            def recomputed(new: Array) -> Array:
                labels = self.canvas.crop(image.at[reach.positions].set(new.astype(image.dtype)))
                return account.recount(one_hot(labels, self.canvas.phases), self.periodic) - now

            if change is None:
                return jnp.stack([recomputed(new) for new in move.new])
            return jax.vmap(spread)(change) if isinstance(change, Sparse) else change

        return move._replace(changes=tuple(map(dense, self.accounts, excess, move.changes)))


def _combine(change: Any) -> Any:
    """Join the changes of a proposal's voxels, which lie along axis 1."""
    if isinstance(change, Sparse):
        return Sparse(*(bins.reshape(len(bins), -1) for bins in change))
    return reduce(jnp.add, change.swapaxes(0, 1))
