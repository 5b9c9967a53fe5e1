"""Smooth fields: interpolation to a finer grid, and blur."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax


def upsample(field: Any, shape: tuple[int, ...], periodic: bool) -> Any:
    """Linear interpolation to twice the resolution, cut to `shape`, times 4 for each axis.

    So whole numbers stay whole.
    """
    for axis in reversed(range(len(shape))):

        def part(array: Any, start: int | None, end: int | None, axis: int = axis) -> Any:
            return array[(slice(None),) * axis + (slice(start, end),)]

        ends = [part(field, None, 1), part(field, -1, None)]
        padded = jnp.concatenate([ends[periodic], field, ends[not periodic]], axis)
        halves = [3 * field + part(padded, None, -2), 3 * field + part(padded, 2, None)]
        doubled = (*field.shape[:axis], -1, *field.shape[axis + 1 :])
        field = part(jnp.stack(halves, axis + 1).reshape(doubled), None, shape[axis])
    return field


def blurred(fields: Array, weight: Array | float, periodic: bool) -> Array:
    """In a stack of fields, each voxel gives `weight` to both its neighbours, axis by axis."""
    for axis, side in enumerate(fields.shape[1:], 1):
        widths = [(1, 1) if other == axis else (0, 0) for other in range(fields.ndim)]
        padded = jnp.pad(fields, widths, "wrap" if periodic else "edge")
        before, after = (lax.slice_in_dim(padded, i, i + side, axis=axis) for i in (0, 2))
        fields = fields + weight * (before + after - 2 * fields)
    return fields
