"""Flat addresses on the grid that moves act on."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array


class Canvas(eqx.Module):
    """The periodic grid that moves act on.

    An image that is not periodic gets a margin of a label that no phase has, wide enough that no
    stencil reaches across it. Wrapping round is then the only boundary rule.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    padded: tuple[int, ...] = eqx.field(static=True)
    phases: int = eqx.field(static=True)

    @property
    def label_count(self) -> int:
        return self.phases if self.padded == self.shape else self.phases + 1

    @property
    def strides(self) -> list[int]:
        return [math.prod(self.padded[axis + 1 :]) for axis in range(len(self.shape))]

    def paint(self, labels: Array) -> Array:
        widths = [(0, full - side) for side, full in zip(self.shape, self.padded, strict=True)]
        return jnp.pad(labels, widths, constant_values=self.phases).ravel()

    def crop(self, flat: Array) -> Array:
        return flat.reshape(self.padded)[tuple(slice(side) for side in self.shape)]

    def locate(self, sites: Array) -> Array:
        """From flat positions in the image to each axis's share of the flat canvas position."""
        coordinates = jnp.unravel_index(sites, self.shape)
        return (jnp.stack(coordinates, -1) * np.array(self.strides)).astype(jnp.uint32)

    def around(self, place: Array, offsets: np.ndarray | Array) -> Array:
        """Flat canvas positions at `offsets` (..., ndim) from one place."""
        flat = jnp.zeros((), jnp.uint32)
        for axis, (side, stride) in enumerate(zip(self.padded, self.strides, strict=True)):
            moved = place[axis] + (offsets[..., axis] % side * stride).astype(np.uint32)
            # Unsigned arithmetic makes the subtraction huge unless the position has wrapped.
            flat += jnp.minimum(moved, moved - np.uint32(side * stride))
        return flat.astype(jnp.int32)
