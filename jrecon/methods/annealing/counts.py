"""Count a descriptor on the whole image, where a chain begins."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base import sharding
from ..._base.labels import one_hot
from ...descriptors.counting import ratio
from ...descriptors.incremental import AbstractIncrementalDescriptor


def tracked_value(descriptor: Any, labels: Array, phases: int, periodic: bool) -> Array:
    """Flat: the counts of an incremental descriptor, and the value of any other."""
    if not descriptor.incremental:
        tally = descriptor.tally(one_hot(labels, phases), None, periodic)
        return ratio(*tally).astype(jnp.float32).ravel()
    return _counts_by_slab(descriptor, labels, phases, periodic)


def _counts_by_slab(
    descriptor: AbstractIncrementalDescriptor, labels: Array, phases: int, periodic: bool
) -> Array:
    """Each device counts its slab with the start of the next, less that start alone.

    No figure is longer than the stencil, so each is counted once. A periodic piece also wraps
    round to itself, through a blank gap. What it counts at one end of the gap is taken off on the
    same device, and at the other on the device before.
    """

    def counts(*parts: Array) -> Array:
        image = one_hot(jnp.concatenate(parts), phases)
        return descriptor.counts(image, periodic).astype(jnp.int32).ravel()

    depth = int(np.abs(np.asarray(descriptor.stencil(labels.ndim))[..., 0]).max()) + 1
    devices = sharding.devices_for(len(labels))
    if devices == 1 or len(labels) // devices < depth:
        return counts(labels)

    def own(slab: Array, last: Array) -> Array:
        start = sharding.from_neighbour(slab[:depth], 1, devices)
        if periodic:
            gap = jnp.zeros_like(start)
            return (counts(slab, start, gap) - counts(start, gap))[None]
        return jnp.where(last, counts(slab), counts(slab, start) - counts(start))[None]

    last = np.arange(devices) == devices - 1
    return sharding.on_each_device(own, devices)(labels, last).sum(0, jnp.int32)
