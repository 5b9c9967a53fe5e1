"""Between labels, the logits that an optimiser moves, and the probabilities that they stand for.

Two phases have one logit per voxel, that of phase 1. More have one each.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.labels import one_hot
from .. import noise
from ..problem import Problem
from ..threshold import FREE

_NOISE = 0.1
"""The deviation of the first logits. It only breaks the symmetry."""
_CONFIDENCE = 1.5
"""The logit of a start image's labels: enough to keep its shapes, and to let them move."""


def logit_shape(problem: Problem) -> tuple[int, ...]:
    return 1 if problem.phases == 2 else problem.phases, *problem.shape


def first_logits(problem: Problem, key: Array, labels: Array | None) -> Array:
    """Faint noise round the fractions, or round a start image."""
    if labels is None:
        fractions = (problem.counts / problem.size).astype(jnp.float32)
        logits = jnp.log(fractions + 1e-6).reshape(-1, *(1,) * len(problem.shape))
    else:
        logits = _CONFIDENCE * one_hot(labels, problem.phases).astype(jnp.float32)
    logits = logits[1:] - logits[:1] if problem.phases == 2 else logits
    return logits + _NOISE * noise.normal(noise.words(noise.seed_of(key), logit_shape(problem))[0])


def probabilities(problem: Problem, logits: Array) -> Array:
    if len(logits) == 1:
        # The logistic function, in the form that XLA vectorises.
        half = jnp.tanh(logits / 2) / 2
        shares = jnp.concatenate([0.5 - half, 0.5 + half])
    else:
        odds = jnp.exp(logits.clip(-60, 60))
        shares = odds / sum(odds)
    if problem.fixed is None:
        return shares
    return jnp.where(problem.fixed == FREE, shares, one_hot(problem.fixed, len(shares)))


def rounded(problem: Problem, logits: Array) -> Array:
    scores = lax.stop_gradient(logits)
    if len(scores) == 1:
        scores = jnp.concatenate([jnp.zeros_like(scores), scores])
    return problem.round(scores)
