"""How far an image is from the terms of a target, on the host or under a trace."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError
from .._base.image import Image
from .._base.labels import are_labels, check_labels, one_hot
from .._base.tracing import is_traced, is_tracing, when_differentiated
from .terms import Term

_USE_LOSS = "For probabilities, and for gradients, use target.loss."


def checked_probabilities(probabilities: Any, phases: int, ndim: int) -> Array:
    shares = jnp.asarray(probabilities)
    if shares.ndim != ndim + 1 or len(shares) != phases:
        raise InputError(
            f"This target takes the probabilities of {phases} phases in {ndim}D, with the phases "
            f"first; got shape {shares.shape}. For labels, use target.energy; for a batch, "
            "jax.vmap."
        )
    return shares


def checked_labels(labels: Any, phases: int, ndim: int) -> Any:
    """The values of traced labels are known only later, and wrong ones then score NaN."""

    def refuse() -> None:
        raise InputError(f"Labels have no gradient. {_USE_LOSS}")

    labels = jnp.asarray(labels) if is_traced(labels) else np.asarray(labels)
    if labels.ndim != ndim:
        raise InputError(
            f"This target is {ndim}D; got labels of shape {labels.shape}. Pass one "
            f"sample, and use target.to_3d() for a volume made from a slice. {_USE_LOSS}"
        )
    if not is_traced(labels):
        advice = f"For pixel values, pass jrecon.read(array).labels. {_USE_LOSS}"
        check_labels(labels, phases, advice)
    elif jnp.issubdtype(labels.dtype, jnp.floating):
        labels = when_differentiated(labels, refuse)
    return labels


def loss(terms: Sequence[Term], probabilities: Array, periodic: bool) -> Array:
    return jnp.stack([term.energy(term.residual(probabilities, periodic)) for term in terms]).sum()


def energy(terms: Sequence[Term], labels: Any, phases: int, periodic: bool) -> Array:
    if not is_tracing():
        found = residuals_on_host(terms, labels, phases, periodic)
        return _on_device(sum(map(Term.energy, terms, found)))
    total = loss(terms, one_hot(labels, phases), periodic)
    return jnp.where(are_labels(labels, phases), total, jnp.nan)


def residuals(terms: Sequence[Term], labels: Any, phases: int, periodic: bool) -> list[Array]:
    if not is_tracing():
        return list(map(_on_device, residuals_on_host(terms, labels, phases, periodic)))
    indicators, valid = one_hot(labels, phases), are_labels(labels, phases)
    return [jnp.where(valid, term.residual(indicators, periodic), jnp.nan) for term in terms]


def residuals_on_host(
    terms: Sequence[Term], labels: Any, phases: int, periodic: bool
) -> list[np.ndarray]:
    """Most descriptors are counted there without compiling."""
    image = Image(np.asarray(labels, np.uint8), np.arange(phases))
    return [term.residual_on_host(image, periodic) for term in terms]


def _on_device(array: Any) -> Array:
    """In JAX's own precision."""
    return jax.device_put(np.asarray(array, jnp.result_type(float)))
