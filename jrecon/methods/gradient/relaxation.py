"""Between labels, the logits that an optimiser moves, and the probabilities that they stand for."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...descriptors.base import one_hot
from .. import noise
from ..base import FREE, Problem
from ..threshold import Cuts

_NOISE = 0.1
_CONFIDENCE = 1.5


class Relaxation(eqx.Module):
    """Two phases have one logit per voxel, that of phase 1. More have one each."""

    cuts: Cuts
    fractions: np.ndarray
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.fractions = (problem.counts / problem.size).astype(np.float32)
        order = np.argsort(self.fractions, kind="stable").tolist()
        self.cuts = Cuts.of(problem, order)
        self.shape, self.periodic = problem.shape, problem.periodic

    def first_logits(self, key: Array, labels: Array | None) -> Array:
        """Faint noise round the fractions, or round a start image."""
        phases = len(self.fractions)
        if labels is None:
            logits = jnp.log(self.fractions + 1e-6).reshape(-1, *(1,) * len(self.shape))
        else:
            logits = _CONFIDENCE * one_hot(labels, phases).astype(jnp.float32)
        logits = logits[1:] - logits[:1] if phases == 2 else logits
        return logits + _NOISE * noise.normal(noise.bit_pairs(key, (len(logits), *self.shape))[0])

    def probabilities(self, logits: Array) -> Array:
        if len(logits) == 1:
            # The logistic function, in the form that XLA vectorises.
            half = jnp.tanh(logits / 2) / 2
            shares = jnp.concatenate([0.5 - half, 0.5 + half])
        else:
            odds = jnp.exp(logits.clip(-60, 60))
            shares = odds / sum(odds)
        fixed = self.cuts.fixed
        if fixed is None:
            return shares
        return jnp.where(fixed == FREE, shares, one_hot(fixed, len(shares)))

    def rounded(self, logits: Array) -> Array:
        """Each phase takes its exact number of voxels, where it most outbids the phases left."""
        order = self.cuts.order
        if len(logits) == 1:
            return self.cuts(lambda _: logits[0] * (1 - 2 * order[0]))
        return self.cuts(lambda k: logits[np.array(order[k + 1 :])].max(0) - logits[order[k]])
