"""Ternary images (Chen, equation 16): phases 0 and 1, and gray where a block holds both."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import array_module
from ..annealing.canvas import Canvas
from ..annealing.constraints import AbstractConstraint

GRAY = 2


def parent(labels: Array, axis: int | tuple[int, ...]) -> Array:
    """The common label along `axis`, or gray where there is none."""
    least = labels.min(axis)
    return jnp.where(least == labels.max(axis), least, GRAY)


def coarsen(labels: Array) -> Array:
    """Halve each side, all of which are even."""
    blocks = labels.reshape([length for side in labels.shape for length in (side // 2, 2)])
    return parent(blocks, tuple(range(1, blocks.ndim, 2)))


def children(coarse: Array, count: int) -> Array:
    """Flat positions (count, 2**ndim), one level down, of the children of the gray voxels."""
    strides = np.cumprod([1, *(2 * side for side in coarse.shape[:0:-1])])[::-1]
    parents = jnp.stack(jnp.nonzero(coarse == GRAY, size=count), -1)
    within = np.indices((2,) * coarse.ndim).reshape(coarse.ndim, -1).T @ strides
    return (jnp.sum(2 * parents * strides, -1)[:, None] + within).astype(jnp.int32)


class MixedBlocks(AbstractConstraint):
    """Only the 2 x 2 (x 2) blocks that are mixed in the start image change, and they stay mixed."""

    reach: ClassVar[int] = 1

    def movable(self, labels: Any) -> Any:
        xp, least, most = array_module(), labels, labels
        for axis in range(labels.ndim):
            even, odd = ((slice(None),) * axis + (slice(first, None, 2),) for first in (0, 1))
            least, most = xp.minimum(least[even], least[odd]), xp.maximum(most[even], most[odd])
        mixed = (least != most) | (least == GRAY)
        for axis in reversed(range(labels.ndim)):
            mixed = xp.repeat(mixed, 2, axis)
        return mixed

    def neighbourhood(self, canvas: Canvas, place: Array) -> Array:
        strides = canvas.strides
        corner = jnp.sum(place // (2 * strides) * (2 * strides))
        within = np.indices((2,) * len(strides), np.uint32).reshape(len(strides), -1)
        return (corner + jnp.sum(within * strides[:, None], 0)).astype(jnp.int32)

    def allows(self, labels: Array) -> Array:
        return parent(labels, -1) == GRAY
