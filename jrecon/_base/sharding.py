"""One image over several devices, in slabs along its first axis.

That happens under `jax.set_mesh`, if the mesh has an axis named "slabs". Without one, everything
here acts on the whole image.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from .tracing import is_traced, is_tracing

AXIS = "slabs"
FEWEST_VOXELS = 2**21
"""A smaller image is not worth splitting."""


def devices_for(side: int) -> int:
    """How many devices share an image whose first axis has this side: all of the mesh, or 1."""
    count = _mesh_size() or 1
    return count if side % count == 0 else 1


def _mesh_size() -> int:
    """Zero if there is no such axis, or inside `on_each_device`."""
    mesh = jax.sharding.get_abstract_mesh()
    return mesh.shape[AXIS] if AXIS in mesh.auto_axes else 0


def in_slabs(image: Array) -> Array:
    """The same image, and a request to the compiler to keep it split."""
    if not is_traced(image) or devices_for(len(image)) == 1:
        return image
    return lax.with_sharding_constraint(image, PartitionSpec(AXIS))


def on_each_device(function: Callable[..., Any], devices: int) -> Callable[..., Any]:
    """A function of one device's share of its arguments. Results join along their first axis.

    With `devices` of 1 under a mesh, each does all the work, which the compiler then leaves whole.
    """
    if not (_mesh_size() and is_tracing()):
        return function
    split = PartitionSpec(AXIS) if devices > 1 else PartitionSpec()
    return jax.shard_map(
        function, in_specs=split, out_specs=split, axis_names={AXIS}, check_vma=False
    )


def from_neighbour(planes: Array, side: int, devices: int) -> Array:
    """Inside `on_each_device`: the planes of the next device (1) or the one before (-1)."""
    if devices == 1:
        return planes
    return lax.ppermute(planes, AXIS, [((n + side) % devices, n) for n in range(devices)])


def with_halo(slab: Array, before: int, after: int, devices: int) -> Array:
    """Inside `on_each_device`: the slab between planes of its neighbours, which form a ring."""
    earlier = from_neighbour(slab[len(slab) - before :], -1, devices)
    return jnp.concatenate([earlier, slab, from_neighbour(slab[:after], 1, devices)])
