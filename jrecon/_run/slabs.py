"""Which devices share each sample of a request, in slabs along its first axis."""

from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh

from .._base import sharding
from .._base.errors import InputError, format_shape
from .._base.memory import device_memory, require_memory
from ..methods.samplers import steps_on_host
from ..methods.stages import Stages
from .devices import Placement
from .request import Request


def build_in_slabs(
    request: Request, wanted: bool | None, processes: bool
) -> tuple[Stages, Mesh | None]:
    """The sampler, and the mesh if there is one: of this process's devices, or of those of all.

    If slabs are `wanted`, all devices must take part. By default, as many do as can.
    """
    found = jax.devices() if processes else jax.local_devices()
    if wanted is False or jax.config.values["jax_default_device"]:
        found = found[:1]
    shape, splits = request.problem.shape, all(method._splits() for method in request.methods)
    if wanted and len(found) > 1 and not splits:
        raise InputError(
            f"Devices cannot share one sample of the {request.method.name} method, as it is set "
            "up. They can for the default, Gaussian, Grains, and Annealing alone or in a hierarchy."
        )
    counts = range(len(found), 1, -1) if wanted or (splits and _is_worth_it(request)) else ()
    sampler = None
    for count in counts:
        if shape[0] % count == 0 and (sampler is None or _can_share(sampler, count)):
            # A sampler's own large arrays are split as it is built.
            with jax.set_mesh(mesh := Mesh(np.array(found[:count]), (sharding.AXIS,))):
                sampler = request.build()
            if _can_share(sampler, count):
                return sampler, mesh
        if wanted:
            raise InputError(
                f"{count} devices cannot share a sample of shape {format_shape(shape)}. Its first "
                "side must be a multiple of their number. For annealing, it must be a multiple of "
                "twice that, their number a power of two, and each slab a million voxels or more "
                "and a third thicker than the longest lag. Use fewer devices, or another shape."
            )
    return request.build(), None


def _can_share(sampler: Stages, devices: int) -> bool:
    """Any steering at the end gets the sample whole."""
    return [stage for stage in sampler.stages if not steps_on_host(stage)][-1]._can_share(devices)


def _is_worth_it(request: Request) -> bool:
    """For an ensemble, devices do better with a sample each."""
    problem = request.problem
    needed = max(method.memory(problem.shape, problem.phases) for method in request.methods)
    alone = request.count == 1 or needed > device_memory()
    return alone and problem.size >= sharding.FEWEST_VOXELS


def place_in_slabs(mesh: Mesh, needed: int) -> Placement:
    """For one sample at a time, of `needed` bytes in all."""
    each = needed // mesh.size * (len(mesh.local_devices) if jax.default_backend() == "cpu" else 1)
    require_memory(each, device_memory(), "A slab of a sample", "Use more devices.")
    return Placement(1, None, 1)


def on_host(tree: Any) -> Any:
    """In NumPy, whole. If other processes hold a part of it, all must call this."""

    def whole(array: Any) -> np.ndarray:
        if array.is_fully_addressable or array.is_fully_replicated:
            return np.asarray(array)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(whole, tree)
