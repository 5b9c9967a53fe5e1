"""One run of an optimiser, as pure `init` and `step` functions."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.errors import warn
from ..._base.labels import one_hot
from ..._targets.terms import Term
from ..anchors import Anchors
from ..problem import Problem, score
from ..samplers import AbstractChain
from ..smoothing import blurred
from ..stopping import Info, Stopping
from .relaxation import first_logits, probabilities, rounded

ITERATIONS_PER_STEP = 10
_BOUND = 6.0
"""On the logits, so that a voxel can still change its mind."""
_COLDEST = 1e-3
"""The lowest temperature that the logits are divided by."""
_FLOOR = 1e-12
"""Added to the energy, so that its logarithm stays finite."""


class Continuation(NamedTuple):
    """What changes from step to step. Each is an array over the steps, or one entry of it."""

    blur: Any
    sharpness: Any
    """A factor on the logits: one over the temperature."""
    pace: Any
    """A factor on the optimiser's updates."""


class DescentState(NamedTuple):
    logits: Array
    optimizer: Any
    step: Any
    labels: Array
    """The rounded image of lowest energy so far."""
    energy: Array
    error: Array


class Descent(AbstractChain):
    problem: Problem
    stopping: Stopping
    continuation: Continuation
    anchors: Anchors | None
    optimizer: Any = eqx.field(static=True)

    def init(self, key: Array, labels: Array | None = None) -> DescentState:
        logits = first_logits(self.problem, key, labels)
        return DescentState(logits, self.optimizer.init(logits), jnp.int32(0), *self._round(logits))

    def step(
        self, state: DescentState, temperature: float | Array | None = None
    ) -> tuple[DescentState, Info]:
        now = jnp.minimum(state.step, len(self.continuation.blur) - 1)
        setting = Continuation(*(jnp.asarray(row)[now] for row in self.continuation))
        if temperature is not None:
            sharpness = 1 / jnp.maximum(jnp.asarray(temperature, np.float32), _COLDEST)
            setting = setting._replace(sharpness=sharpness)
        logits, moments, smooth, undefined = _descend(self, state.logits, state.optimizer, setting)
        found = self._round(smooth)
        labels, energy, error = (
            jnp.where(found[1] < state.energy, new, old)
            for new, old in zip(found, state[3:], strict=True)
        )
        state = DescentState(logits, moments, state.step + 1, labels, energy, error)
        details = {"nan_gradient": undefined}
        return state, Info(energy, error, ITERATIONS_PER_STEP, details=details)

    def info(self, state: DescentState) -> Info:
        return Info(state.energy, state.error)

    def recount(self, state: DescentState) -> DescentState:
        labels, energy, error = self._scored(state.labels.astype(np.uint8))
        return state._replace(labels=labels, energy=energy, error=error)

    def inspect(self, info: Info) -> None:
        flags = np.any(info.details.get("nan_gradient", [False]), 0)
        for place in np.flatnonzero(flags):
            warn(
                f"The gradient of {self.problem.target.terms[place].descriptor.name} is NaN or "
                "infinite at some voxels. It is left out there, so that term may be matched "
                "poorly. Guard its roots, logarithms and divisions, as in sqrt(x + 1e-12)."
            )

    def _memory(self) -> int:
        phases = self.problem.phases
        terms = sum(term.descriptor._gradient_bytes(phases) for term in self.problem.target.terms)
        return int(self.problem.size * (50 * phases + terms))

    def _round(self, logits: Array) -> tuple[Any, Any, Any]:
        return self._scored(rounded(self.problem, logits))

    def _scored(self, labels: Array) -> tuple[Any, Any, Any]:
        """The labels, their energy and their error."""
        indicators = one_hot(labels, self.problem.phases).astype(jnp.float32)
        energy, error = score(self.problem.target, indicators, self.problem.periodic)
        return labels, energy.astype(np.float32), error.astype(np.float32)

    def _value_and_slope(self, shares: Array) -> tuple[Array, Array, Array]:
        """Of the scaled loss, and for each term whether its slope is not finite somewhere.

        Each term is differentiated apart, so that a NaN in one cannot freeze the others.
        """

        def energy(term: Term, shares: Array) -> Array:
            return term.energy(term.residual(shares, self.problem.periodic)).astype(jnp.float32)

        total, slope = jax.value_and_grad(self._drift)(shares)
        undefined = []
        for term in self.problem.target.terms:
            value, own = jax.value_and_grad(functools.partial(energy, term))(shares)
            undefined.append(~jnp.isfinite(own).all())
            total += jnp.where(jnp.isfinite(value), value, 0)
            slope += jnp.where(jnp.isfinite(own), own, 0)
        value, factor = jax.value_and_grad(self._scaled)(total)
        return value, factor * slope, jnp.stack(undefined)

    def _drift(self, shares: Array) -> Array:
        """The term that holds the fractions, and the image to its fixed voxels."""
        wanted = (self.problem.counts / self.problem.size).astype(jnp.float32)
        drift = jnp.sum((shares.reshape(len(shares), -1).mean(1) - wanted) ** 2)
        return drift if self.anchors is None else drift + self.anchors.loss(shares)

    def _scaled(self, energy: Array) -> Array:
        """So that a voxel's gradient has one size, whatever the shape and the energy."""
        return self.problem.size * jnp.log(energy.astype(jnp.float32) + _FLOOR)


def _descend(
    chain: Descent, logits: Array, moments: Any, setting: Continuation
) -> tuple[Array, Any, Array, Array]:
    """The logits and moments of a step later; those logits blurred; the terms with NaN slopes."""
    problem, (blur, sharpness, pace) = chain.problem, setting
    optimizer = chain.optimizer

    def smoothed(field: Array) -> Array:
        return blurred(field, blur, problem.periodic)

    def relaxed(smooth: Array) -> Array:
        return probabilities(problem, sharpness * smooth)

    def loss(logits: Array) -> Array:
        shares = relaxed(smoothed(logits))
        energy = problem.target.loss(shares, periodic=problem.periodic)
        return chain._scaled(energy + chain._drift(shares))

    def iterate(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        logits, moments = carry
        shares, pull_back = jax.vjp(relaxed, smoothed(logits))
        value, slope, undefined = chain._value_and_slope(shares)
        # The blur is its own transpose, and quicker than the one that JAX would derive.
        slope = smoothed(*pull_back(slope))
        update, moments = optimizer.update(
            slope, moments, logits, value=value, grad=slope, value_fn=loss
        )
        moved = jnp.clip(logits + pace * jnp.asarray(update), -_BOUND, _BOUND)
        return (moved, moments), undefined

    (logits, moments), undefined = lax.scan(iterate, (logits, moments), length=ITERATIONS_PER_STEP)
    return logits, moments, smoothed(logits), undefined.any(0)
