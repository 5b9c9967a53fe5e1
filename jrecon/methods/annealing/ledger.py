"""The energy as a function of integer counts, and the change that a move makes to them."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...descriptors.base import AbstractIncremental, one_hot
from ...errors import InputError, format_shape
from ...target import Term
from ..base import Problem

Reader = Callable[[Array], Array]
"""Labels at flat positions of the canvas."""


class Canvas(eqx.Module):
    """The periodic grid that moves act on.

    An image that is not periodic gets a margin of a label that no phase has, wide enough that no
    stencil reaches across it. Wrapping round is then the only boundary rule.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    padded: tuple[int, ...] = eqx.field(static=True)
    phases: int = eqx.field(static=True)

    @property
    def label_count(self) -> int:
        return self.phases + (self.padded != self.shape)

    @property
    def _strides(self) -> list[int]:
        return [math.prod(self.padded[axis + 1 :]) for axis in range(len(self.shape))]

    def paint(self, labels: Array) -> Array:
        widths = [(0, full - side) for side, full in zip(self.shape, self.padded, strict=True)]
        return jnp.pad(labels, widths, constant_values=self.phases).ravel()

    def crop(self, flat: Array) -> Array:
        return flat.reshape(self.padded)[tuple(slice(side) for side in self.shape)]

    def locate(self, sites: Array) -> Array:
        """From flat positions in the image to each axis's share of the flat canvas position."""
        coordinates = jnp.unravel_index(sites, self.shape)
        return (jnp.stack(coordinates, -1) * np.array(self._strides)).astype(jnp.uint32)

    def around(self, place: Array, offsets: np.ndarray) -> Array:
        """Flat canvas positions at `offsets` (..., ndim) from one place."""
        flat = jnp.zeros((), jnp.uint32)
        for axis, (side, stride) in enumerate(zip(self.padded, self._strides, strict=True)):
            moved = place[axis] + (offsets[..., axis] % side * stride).astype(np.uint32)
            # Unsigned arithmetic makes the subtraction huge unless the position has wrapped.
            flat += jnp.minimum(moved, moved - np.uint32(side * stride))
        return flat.astype(jnp.int32)


class Reach(NamedTuple):
    """The flat canvas positions that one proposal touches."""

    positions: Array
    """Its own voxels: one for a flip, two for a swap."""
    spots: list[list[Array]]
    """For each term and each voxel, the stencil round that voxel."""


class Move(NamedTuple):
    """What a proposal would do."""

    old: Array
    """Shape (voxels,)."""
    new: Array
    """Shape (outcomes, voxels)."""
    changes: tuple[Array, ...]
    """For each term, the change in its counts, shape (outcomes, counts)."""


Excess = tuple[Array, ...]
"""The state of a chain: for each term, its counts less `Account.whole`."""


class Account(eqx.Module):
    """One term of the energy, in units of counts. All arrays are flat."""

    descriptor: AbstractIncremental = eqx.field(static=True)
    whole: np.ndarray
    """The wanted counts, rounded."""
    part: np.ndarray
    """What the rounding took off."""
    stiffness: np.ndarray
    """Weight over trials squared: the energy of missing by one count."""
    unit: np.ndarray
    """One count as a descriptor value; zero where the weight is."""

    def __init__(self, term: Term, problem: Problem) -> None:
        if not isinstance(term.descriptor, AbstractIncremental):
            raise InputError(
                "Annealing needs descriptors that know their change under a flip, and "
                f"{term.descriptor.name} does not. Use the built-in descriptors."
            )
        trials = term.descriptor.trials(problem.shape, problem.periodic)
        if trials.max() >= 2**31:
            raise InputError(
                f"Annealing counts up to 2**31, but {term.descriptor.name} on shape "
                f"{format_shape(problem.shape)} reaches {trials.max():.3g}. "
                "Use shorter lags, or axes and diagonals."
            )
        value, weight, trials = (
            x.ravel() for x in np.broadcast_arrays(term.value, term.weight, trials)
        )
        self.descriptor = term.descriptor
        self.whole = np.rint(np.clip(value, 0, 1) * trials).astype(np.int32)
        self.part = (value * trials - self.whole).astype(np.float32)
        self.stiffness = (weight / trials**2).astype(np.float32)
        self.unit = ((weight > 0) / trials).astype(np.float32)

    def residual(self, excess: Array) -> Array:
        return excess.astype(jnp.float32) - self.part

    def cost(self, excess: Array, change: Array) -> Array:
        """The rise in energy under `change`, free of the cancellation in new minus old."""
        step = change.astype(jnp.float32)
        return jnp.sum(self.stiffness * step * (2 * self.residual(excess) + step), -1)


class Ledger(eqx.Module):
    """All terms of a target, on the canvas of one problem."""

    accounts: tuple[Account, ...]
    canvas: Canvas
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.accounts = tuple(Account(term, problem) for term in problem.target.terms)
        self.periodic = problem.periodic
        margin = 0 if problem.periodic else int(np.abs(self.stencil(len(problem.shape))).max())
        padded = tuple(side + margin for side in problem.shape)
        self.canvas = Canvas(problem.shape, padded, problem.phases)

    @property
    def descriptors(self) -> list[AbstractIncremental]:
        return [account.descriptor for account in self.accounts]

    def stencil(self, ndim: int) -> np.ndarray:
        """Every offset that some term reads, shape (offsets, ndim)."""
        offsets = [descriptor.stencil(ndim).reshape(-1, ndim) for descriptor in self.descriptors]
        return np.unique(np.concatenate(offsets), axis=0)

    def recount(self, labels: Array) -> Excess:
        indicators = one_hot(labels, self.canvas.phases)
        return tuple(
            account.descriptor.counts(indicators, self.periodic).ravel() - account.whole
            for account in self.accounts
        )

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
        ndim = places.shape[-1]
        stencils = [descriptor.stencil(ndim) for descriptor in self.descriptors]
        spots = [[self.canvas.around(place, stencil) for place in places] for stencil in stencils]
        return Reach(places.sum(-1).astype(jnp.int32), spots)

    def propose(self, read: Reader, reach: Reach) -> Move:
        """Evaluate a swap of two voxels, or each way to flip one."""
        ndim, phases = len(self.canvas.shape), self.canvas.phases
        old = read(reach.positions).astype(jnp.int32)
        swap = len(old) == 2
        if swap:
            new = old[None, ::-1]
        else:
            new = (old + jnp.arange(1, phases, dtype=jnp.int32)[:, None]) % phases
        changes = []
        for descriptor, spots in zip(self.descriptors, reach.spots, strict=True):
            windows = [read(spot).astype(jnp.int32) for spot in spots]
            if swap:
                # The second voxel flips after the first, and may see it.
                windows[1] = jnp.where(spots[1] == reach.positions[0], old[1], windows[1])
            outcomes = [
                sum(
                    descriptor.change(*voxel, ndim)
                    for voxel in zip(windows, old, labels, strict=True)
                )
                for labels in new
            ]
            changes.append(jnp.stack(outcomes))
        return Move(old, new, tuple(changes))
