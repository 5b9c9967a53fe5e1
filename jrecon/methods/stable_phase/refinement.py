"""From a ternary level to the next finer one (Chen, equation 17)."""

from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.errors import InputError, format_shape
from ..._base.tracing import array_module, is_tracing
from .. import noise
from ..problem import Problem
from ..samplers import AbstractStart
from ..smoothing import upsample
from ..threshold import lowest_of
from . import ternary
from .ternary import GRAY

_JITTER = 0.05
_FULL = 2**23
"""The score of a child amid phase 1."""


class Refinement(AbstractStart):
    """Copy decided voxels, and deal out the rest.

    Children of gray voxels take the phase that is nearest, in exact numbers, and such that every
    block is mixed.
    """

    _eager: ClassVar[bool] = True
    zeros: np.ndarray
    ones: np.ndarray | None
    """How many of those children get label 0, and on a ternary level label 1."""
    gray_parents: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        xp = array_module()
        coarse, shape = xp.asarray(labels), tuple(2 * side for side in labels.shape)
        sites = ternary.children(coarse, self.gray_parents)
        # Whole numbers, so that NumPy and XLA agree. They stay below 2**24, as floats hold them.
        halves = xp.where(coarse == GRAY, 1, 2 * coarse).astype(np.uint8)
        shade = upsample(halves, shape, self.periodic).ravel()[sites].astype(np.int32)
        jitter = noise.words(noise.secret_of(key), sites.shape)[0] % int(_JITTER * _FULL)
        score = (shade * (_FULL // 2 // 4**coarse.ndim) + jitter.astype(np.int32)).astype("f4")
        order = xp.argsort(score, -1, stable=True)

        def child(rank: int) -> Any:
            return xp.arange(sites.shape[1]) == order[:, rank, None]

        if self.ones is None:
            score = xp.where(child(0), -1, xp.where(child(-1), np.inf, score))
            dealt = ~lowest_of(score, self.zeros)
        else:
            gray = child(sites.shape[1] // 2)
            zero = lowest_of(xp.where(gray, np.inf, score), self.zeros)
            one = lowest_of(xp.where(gray | zero, np.inf, -score), self.ones)
            dealt = xp.where(zero, 0, xp.where(one, 1, GRAY))
        for axis in reversed(range(coarse.ndim)):
            coarse = xp.repeat(coarse, 2, axis)
        fine, dealt = coarse.ravel(), dealt.astype(np.uint8)
        if is_tracing():
            return fine.at[sites].set(dealt).reshape(shape)
        fine[sites] = dealt
        return fine.reshape(shape)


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
