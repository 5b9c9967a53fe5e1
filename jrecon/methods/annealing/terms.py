"""One term of the energy, in the units in which a chain tracks it."""

import math
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.errors import InputError, format_shape, warn
from ..._base.tracing import is_traced, numpy_for
from ..._targets.terms import Term, value_shape
from ...descriptors.counting import ratio
from ...descriptors.incremental import AbstractIncrementalDescriptor
from ..problem import Problem
from .consistency import check_consistency

_MANY_READS = 5000
_MOST_COUNTS = 2**31 - 2**7
"""The largest `int32` that single precision holds."""


class TrackedTerm(eqx.Module):
    """An incremental term is tracked as integer counts, and any other as its value.

    The chain holds the *residual*: that quantity less `wanted`. All arrays are flat.
    """

    term: Term
    wanted: np.ndarray
    """For counts, rounded."""
    rounding: np.ndarray
    """What the rounding took off."""
    weight: np.ndarray
    """The energy of missing by one unit."""
    unit: np.ndarray
    """One unit as a descriptor value; zero where the weight is."""

    def __init__(self, term: Term, problem: Problem) -> None:
        self.term, xp = term, numpy_for(term)
        shape, trials = term.value.shape, np.array(1.0)
        if not term.descriptor._built_in:
            shape = value_shape(term.descriptor, problem.shape, problem.phases)
            term.check_shape(shape, problem.shape)
        if counted := self.incremental:
            trials = _checked_trials(counted, problem)
        else:
            warn(
                f"{term.descriptor.name} has no incremental form, so annealing recomputes it on "
                "the whole image for every proposal. This is slow: keep the shape small."
            )
        value, weight, trials = (
            xp.broadcast_to(array, shape).ravel()
            for array in (term.value, term.full_weight, trials)
        )
        if counted:
            nearest = xp.rint(xp.clip(value * trials, -_MOST_COUNTS, _MOST_COUNTS))
            self.wanted = nearest.astype(np.int32)
        else:
            self.wanted = value.astype(np.float32)
        self.rounding = (value * trials - self.wanted).astype(np.float32)
        self.weight = (weight / trials**2).astype(np.float32)
        self.unit = xp.where(weight > 0, 1 / trials, 0).astype(np.float32)

    @property
    def incremental(self) -> AbstractIncrementalDescriptor | None:
        """The descriptor, if it says that it can be tracked flip by flip."""
        descriptor = self.term.descriptor
        return cast(AbstractIncrementalDescriptor, descriptor) if descriptor.incremental else None

    def recount(self, indicators: Array, periodic: bool) -> Array:
        if counted := self.incremental:
            return counted.counts(indicators, periodic).astype(jnp.int32).ravel() - self.wanted
        value = ratio(*self.term.descriptor.tally(indicators, None, periodic))
        return value.astype(jnp.float32).ravel() - self.wanted

    def exact(self, residual: Array) -> Array:
        """From the target itself, and not from its rounded counts."""
        return residual.astype(jnp.float32) - self.rounding

    def cost(self, residual: Array, change: Array) -> Array:
        """The rise in energy under `change`, free of the cancellation in new minus old."""
        step = change.astype(jnp.float32)
        return jnp.sum(self.weight * step * (2 * self.exact(residual) + step), -1)


def _checked_trials(descriptor: AbstractIncrementalDescriptor, problem: Problem) -> np.ndarray:
    trials = np.asarray(descriptor.trials(problem.shape, problem.periodic), float)
    if trials.max() >= 2**31:
        raise InputError(
            f"Annealing counts up to 2**31, but {descriptor.name} on shape "
            f"{format_shape(problem.shape)} reaches {trials.max():.3g}. "
            "Use shorter lags, or axes and diagonals."
        )
    if not (descriptor._built_in or is_traced(problem)):
        check_consistency(descriptor, problem)
    reads = math.prod(np.shape(descriptor.stencil(len(problem.shape)))[:-1])
    if reads > _MANY_READS:
        warn(
            f"{descriptor.name} reads {reads:,} voxels for every flip. This is slow: use "
            "shorter lags, or axes and diagonals."
        )
    return trials
