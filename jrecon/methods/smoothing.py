"""Smooth fields: interpolation to a finer grid, and blur."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def upsample(field: Array, shape: tuple[int, ...], periodic: bool) -> Array:
    """Linear interpolation to twice the resolution, cut to `shape`."""
    for axis, side in enumerate(shape):
        index = np.arange(side)
        near, far = index // 2, index // 2 + 2 * (index % 2) - 1
        far = far % field.shape[axis] if periodic else far.clip(0, field.shape[axis] - 1)
        near, far = (jnp.take(field, at, axis, mode="clip") for at in (near, far))
        field = lax.optimization_barrier(0.75 * near + 0.25 * far)
    return field


def blurred(fields: Array, weight: Array | float, periodic: bool) -> Array:
    """In a stack of fields, each voxel gives `weight` to both its neighbours, axis by axis."""
    for axis, side in enumerate(fields.shape[1:], 1):
        widths = [(1, 1) if other == axis else (0, 0) for other in range(fields.ndim)]
        padded = jnp.pad(fields, widths, "wrap" if periodic else "edge")
        before, after = (lax.slice_in_dim(padded, i, i + side, axis=axis) for i in (0, 2))
        fields = fields + weight * (before + after - 2 * fields)
    return fields
