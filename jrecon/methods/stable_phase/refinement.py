"""From a ternary level to the next finer one (Chen, equation 17)."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError, format_shape
from .. import noise
from ..problem import Problem
from ..samplers import AbstractStart
from ..smoothing import upsample
from ..threshold import lowest
from . import ternary
from .ternary import GRAY

_JITTER = 0.05
"""The noise on a child's score, as a share of `_FULL`. It breaks ties."""
_FULL = 2**23
"""The score of a child amid phase 1."""


class Refinement(AbstractStart):
    """Copy decided voxels, and deal out the rest.

    Children of gray voxels take the phase that is nearest, in exact numbers, and such that every
    block is mixed.
    """

    _calls_kernels: ClassVar[bool] = True
    zeros: np.ndarray
    ones: np.ndarray | None
    """How many of those children get label 0, and on a ternary level label 1."""
    gray_parents: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        return _refined.once_on(labels.size << labels.ndim)(self, key, labels)

    def _dealt(self, key: Array, labels: Array) -> Array:
        coarse, shape = jnp.asarray(labels), tuple(2 * side for side in labels.shape)
        sites = ternary.children(coarse, self.gray_parents)
        # Whole numbers round alike on any device. They stay below 2**24, as floats hold them.
        halves = jnp.where(coarse == GRAY, 1, 2 * coarse).astype(np.uint8)
        shade = upsample(halves, shape, self.periodic).ravel()[sites].astype(np.int32)
        jitter = noise.words(noise.seed_of(key), sites.shape)[0] % int(_JITTER * _FULL)
        score = (shade * (_FULL // 2 // 4**coarse.ndim) + jitter.astype(np.int32)).astype("f4")
        order = jnp.argsort(score, -1, stable=True)

        def child(rank: int) -> Any:
            return jnp.arange(sites.shape[1]) == order[:, rank, None]

        if self.ones is None:
            score = jnp.where(child(0), -1, jnp.where(child(-1), np.inf, score))
            dealt = ~lowest(score, self.zeros)
        else:
            gray = child(sites.shape[1] // 2)
            zero = lowest(jnp.where(gray, np.inf, score), self.zeros)
            one = lowest(jnp.where(gray | zero, np.inf, -score), self.ones)
            dealt = jnp.where(zero, 0, jnp.where(one, 1, GRAY))
        return ternary.doubled(coarse).ravel().at[sites].set(dealt.astype(np.uint8)).reshape(shape)

    def _can_share(self, devices: int) -> bool:
        return False


_refined = Kernel(Refinement._dealt)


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
