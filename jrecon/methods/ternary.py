"""Ternary images (Chen, equation 16): phases 0 and 1, and gray where a block holds both."""

import jax.numpy as jnp
import numpy as np
from jax import Array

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
