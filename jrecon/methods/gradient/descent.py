"""One run of an optimiser, as pure `init` and `step` functions."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ...descriptors.base import AbstractDescriptor, one_hot
from ...descriptors.counting import ratio
from ..base import AbstractIterativeStage, Diagnostics
from ..scales import blurred
from .relaxation import Relaxation

ITERATIONS_PER_STEP = 10
_BOUND = 6.0
"""On the logits, so that a voxel can still change its mind."""


class Goal(NamedTuple):
    """A term of the target, in single precision."""

    descriptor: AbstractDescriptor
    value: np.ndarray
    weight: np.ndarray


class Course(NamedTuple):
    """What changes from step to step. Each array has one entry per step."""

    blur: np.ndarray
    sharpness: np.ndarray
    pace: np.ndarray
    """A factor on the optimiser's updates."""


class DescentState(NamedTuple):
    logits: Array
    optimizer: Any
    step: Array
    labels: Array
    """The rounded image of lowest energy so far."""
    energy: Array
    error: Array


class Descent(AbstractIterativeStage):
    goals: tuple[Goal, ...]
    relaxation: Relaxation
    course: Course
    optimizer: optax.GradientTransformation = eqx.field(static=True)

    def init(self, key: Array, previous: Array | None) -> DescentState:
        logits = self.relaxation.first_logits(key, previous)
        labels, unknown = jnp.zeros(self.relaxation.shape, jnp.uint8), jnp.float32(jnp.inf)
        moments = self.optimizer.init(logits)
        return DescentState(logits, moments, jnp.int32(-1), labels, unknown, unknown)

    def step(self, state: DescentState) -> tuple[DescentState, Diagnostics]:
        """Step -1 only rounds and scores the start, so that this is compiled just once."""
        begun = state.step >= 0
        blur, sharpness, pace = (jnp.asarray(row)[state.step * begun] for row in self.course)
        optimizer = optax.with_extra_args_support(self.optimizer)

        def loss(logits: Array) -> Array:
            return self._loss(sharpness * blurred(logits, blur, self.relaxation.periodic))

        def iterate(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
            logits, moments = carry
            value, slope = jax.value_and_grad(loss)(logits)
            slope = jnp.where(jnp.isfinite(slope), slope, 0)
            update, moments = optimizer.update(
                slope, moments, logits, value=value, grad=slope, value_fn=loss
            )
            return jnp.clip(logits + pace * jnp.asarray(update), -_BOUND, _BOUND), moments

        iterations = jnp.int32(ITERATIONS_PER_STEP) * begun
        logits, moments = lax.fori_loop(0, iterations, iterate, state[:2])
        labels = self.relaxation.rounded(blurred(logits, blur * begun, self.relaxation.periodic))
        phases = len(self.relaxation.fractions)
        energy, error = self._energy(one_hot(labels, phases).astype(jnp.float32))
        labels, energy, error = (
            jnp.where((energy < state.energy) | ~begun, new, old)
            for new, old in zip((labels, energy, error), state[3:], strict=True)
        )
        state = DescentState(logits, moments, state.step + 1, labels, energy, error)
        return state, Diagnostics(energy, error, iterations, jnp.int32(0))

    def labels(self, state: DescentState) -> Array:
        return state.labels

    def _energy(self, indicators: Array) -> tuple[Array, Array]:
        """The target's energy, and its largest residual."""
        energy = error = jnp.float32(0)
        for descriptor, value, weight in self.goals:
            found = ratio(*descriptor.tally(indicators, None, self.relaxation.periodic))
            residual = jnp.where(weight > 0, found - value, 0).astype(jnp.float32)
            energy += jnp.sum(weight * residual**2)
            error = jnp.maximum(error, jnp.abs(residual).max())
        return energy, error

    def _loss(self, logits: Array) -> Array:
        """Scaled so that a voxel's gradient has one size, whatever the shape and the energy."""
        shares = self.relaxation.probabilities(logits)
        drift = shares.reshape(len(shares), -1).mean(1) - self.relaxation.fractions
        energy = self._energy(shares)[0] + jnp.sum(drift**2)
        return math.prod(self.relaxation.shape) * jnp.log(energy + 1e-12)
