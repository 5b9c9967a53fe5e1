"""Ternary images (Chen, equation 16): phases 0 and 1, and gray where a block holds both."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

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

    blocks: int = eqx.field(static=True)
    """How many there are."""
    free: int = eqx.field(static=True)

    def __init__(self, blocks: int, ndim: int) -> None:
        self.blocks, self.free = blocks, blocks * 2**ndim

    def sites(self, labels: Array) -> Array:
        return children(coarsen(labels), self.blocks).ravel()

    @property
    def reach(self) -> int:
        return 1

    def neighbourhood(self, canvas: Canvas, place: Array) -> Array:
        strides = np.array(canvas.strides, np.uint32)
        corner = jnp.sum(place // (2 * strides) * (2 * strides))
        within = np.indices((2,) * len(strides)).reshape(len(strides), -1).T @ strides
        return (corner + within.astype(np.uint32)).astype(jnp.int32)

    def allows(self, labels: Array) -> Array:
        return parent(labels, -1) == GRAY
