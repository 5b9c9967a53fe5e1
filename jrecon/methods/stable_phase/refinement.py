"""From a ternary level to the next finer one (Chen, equation 17)."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.errors import InputError, format_shape
from .. import noise
from ..problem import Problem
from ..samplers import AbstractStart
from ..smoothing import upsample
from ..threshold import lowest
from . import ternary
from .ternary import GRAY

_JITTER = 0.05


class Refinement(AbstractStart):
    """Copy decided voxels, and deal out the rest.

    Children of gray voxels take the phase that is nearest, in exact numbers, and such that every
    block is mixed.
    """

    zeros: np.ndarray
    ones: np.ndarray | None
    """How many of those children get label 0, and on a ternary level label 1."""
    gray_parents: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        shape = tuple(2 * side for side in labels.shape)
        sites = ternary.children(labels, self.gray_parents)
        shade = upsample(
            jnp.where(labels == GRAY, 0.5, labels).astype(jnp.float32), shape, self.periodic
        )
        score = shade.ravel()[sites] / 4**labels.ndim + _JITTER * noise.uniform(
            noise.bit_pairs(key, sites.shape)[0]
        )
        order = jnp.argsort(score, -1)

        def child(rank: int) -> Array:
            return jnp.arange(sites.shape[1]) == order[:, rank, None]

        guess = jnp.float32(0.5)
        if self.ones is None:
            score = jnp.where(child(0), -1, jnp.where(child(-1), jnp.inf, score))
            dealt = ~lowest(score, jnp.asarray(self.zeros), guess)
        else:
            gray = child(sites.shape[1] // 2)
            zero = lowest(jnp.where(gray, jnp.inf, score), jnp.asarray(self.zeros), guess)
            one = lowest(jnp.where(gray | zero, jnp.inf, 1 - score), jnp.asarray(self.ones), guess)
            dealt = jnp.where(zero, 0, jnp.where(one, 1, GRAY))
        for axis in range(labels.ndim):
            labels = jnp.repeat(labels, 2, axis)
        return labels.ravel().at[sites].set(dealt.astype(jnp.uint8)).reshape(shape)


def refinement_to(problem: Problem, coarse: np.ndarray) -> tuple[Refinement, np.ndarray]:
    """The stage that reaches a level from `coarse` counts, and the nearest counts that it can."""
    gray, block = int(coarse[GRAY]), 2 ** len(problem.shape)
    if gray == 0:
        raise InputError(
            "The stable-phase method needs mixed blocks at every level, and this reference gives "
            f"none on shape {format_shape(problem.shape)}. Use a larger shape or fewer levels."
        )
    frozen = block * coarse[:GRAY]
    wanted = problem.counts[:GRAY] - frozen
    if problem.phases == 2:
        zeros = np.clip(wanted[0], gray, (block - 1) * gray)
        dealt, ones = [zeros, block * gray - zeros], None
    else:
        zeros = np.clip(wanted[0], 0, (block - 1) * gray)
        ones = np.array(np.clip(wanted[1], 0, (block - 1) * gray - zeros), np.int32)
        dealt = [zeros, ones]
    counts = frozen + dealt
    stage = Refinement(np.array(zeros, np.int32), ones, gray, problem.periodic)
    return stage, np.append(counts, problem.size - counts.sum())[: problem.phases]
