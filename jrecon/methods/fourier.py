"""Real FFTs that split over devices.

A large grid is transformed plane by plane, and along its first axis apart; between the two, devices
exchange slabs for pencils. One device takes the same steps, so that it rounds alike.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from .._base import sharding
from .._base.bits import pad_to_multiple


def rfftn(field: Array) -> Array:
    devices = sharding.devices_for(len(field))
    if devices == 1 and field.size < sharding.FEWEST_VOXELS:
        return jnp.fft.rfftn(field)

    def of_slab(slab: Array) -> Array:
        planes = jnp.fft.rfftn(slab, axes=range(1, slab.ndim))
        return _along_first_axis(jnp.fft.fft, planes, devices)

    return sharding.on_each_device(of_slab, devices)(field)


def irfftn(modes: Array, grid: tuple[int, ...]) -> Array:
    devices = sharding.devices_for(grid[0])
    if devices == 1 and math.prod(grid) < sharding.FEWEST_VOXELS:
        return jnp.fft.irfftn(modes, grid)

    def of_slab(slab: Array) -> Array:
        return jnp.fft.irfftn(_along_first_axis(jnp.fft.ifft, slab, devices), grid[1:])

    return sharding.on_each_device(of_slab, devices)(modes)


def _along_first_axis(transform: Callable[[Array], Array], slab: Array, devices: int) -> Array:
    lines = pad_to_multiple(slab.reshape(len(slab), -1), devices)
    if devices > 1:
        lines = lax.all_to_all(lines, sharding.AXIS, 1, 0, tiled=True)
    lines = transform(lines.T).T
    if devices > 1:
        lines = lax.all_to_all(lines, sharding.AXIS, 0, 1, tiled=True)
    return lines[:, : slab[0].size].reshape(slab.shape)
