"""One term of the energy, in the units in which a chain tracks it."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.errors import InputError, format_shape, warn
from ..._targets.target import Term
from ...descriptors.base import AbstractDescriptor, AbstractIncremental
from ...descriptors.counting import ratio
from ..base import Problem

_MANY_READS = 5000


class Account(eqx.Module):
    """An incremental term is tracked as integer counts, and any other as its value.

    The chain holds the *excess*: that quantity less `whole`. All arrays are flat.
    """

    descriptor: AbstractDescriptor
    whole: np.ndarray
    """What is wanted; for counts, rounded."""
    part: np.ndarray
    """What the rounding took off."""
    stiffness: np.ndarray
    """The energy of missing by one unit."""
    unit: np.ndarray
    """One unit as a descriptor value; zero where the weight is."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.descriptor = descriptor = term.descriptor
        trials = np.array(1.0)
        if isinstance(descriptor, AbstractIncremental):
            trials = descriptor.trials(problem.shape, problem.periodic)
            if trials.max() >= 2**31:
                raise InputError(
                    f"Annealing counts up to 2**31, but {descriptor.name} on shape "
                    f"{format_shape(problem.shape)} reaches {trials.max():.3g}. "
                    "Use shorter lags, or axes and diagonals."
                )
            if (reads := descriptor.stencil(len(problem.shape))[..., 0].size) > _MANY_READS:
                warn(
                    f"{descriptor.name} reads {reads:,} voxels for every flip. This is slow: use "
                    "shorter lags, or axes and diagonals."
                )
        else:
            warn(
                f"{descriptor.name} has no incremental form, so annealing recomputes it on the "
                "whole image for every proposal. This is slow: keep the shape small."
            )
        spread = np.broadcast_arrays(term.value, term.full_weight, trials)
        value, weight, trials = (array.ravel() for array in spread)
        if self.incremental:
            self.whole = np.rint(np.clip(value, 0, 1) * trials).astype(np.int32)
        else:
            self.whole = value.astype(np.float32)
        self.part = (value * trials - self.whole).astype(np.float32)
        self.stiffness = (weight / trials**2).astype(np.float32)
        self.unit = ((weight > 0) / trials).astype(np.float32)

    @property
    def incremental(self) -> bool:
        return isinstance(self.descriptor, AbstractIncremental)

    def recount(self, indicators: Array, periodic: bool) -> Array:
        if isinstance(self.descriptor, AbstractIncremental):
            return self.descriptor.counts(indicators, periodic).ravel() - self.whole
        value = ratio(*self.descriptor.tally(indicators, None, periodic))
        return value.astype(jnp.float32).ravel() - self.whole

    def residual(self, excess: Array) -> Array:
        return excess.astype(jnp.float32) - self.part

    def cost(self, excess: Array, change: Array) -> Array:
        """The rise in energy under `change`, free of the cancellation in new minus old."""
        step = change.astype(jnp.float32)
        return jnp.sum(self.stiffness * step * (2 * self.residual(excess) + step), -1)
