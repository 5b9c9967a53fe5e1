"""Flat addresses on the grid that moves act on."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.tracing import array_module


class Canvas(NamedTuple):
    """The periodic grid that moves act on. Its sides are data, so one kernel serves any shape.

    An image that is not periodic gets a margin of a label that no phase has, wide enough that no
    stencil reaches across it. Wrapping round is then the only boundary rule.

    A *place* holds each axis's share of a flat position, and a *step* that of an offset.
    """

    strides: Any
    spans: Any
    """Each side times its stride."""

    @classmethod
    def of(cls, sides: tuple[int, ...]) -> "Canvas":
        spans = np.array([math.prod(sides[axis:]) for axis in range(len(sides) + 1)], np.uint32)
        return cls(spans[1:], spans[:-1])

    def steps(self, offsets: np.ndarray) -> np.ndarray:
        """For `offsets` (..., ndim), flat: shape (ndim, offsets)."""
        flat = np.reshape(offsets, (-1, len(self.spans))).astype(np.int64)
        return np.ascontiguousarray((flat * self.strides % self.spans).T, np.uint32)

    def locate(self, positions: Any) -> Any:
        """The places of flat positions, on a new last axis."""
        left, shares = positions.astype(np.uint32), []
        for stride in self.strides[:-1]:
            shares.append(left // stride * stride)
            left = left - shares[-1]
        return array_module().stack([*shares, left], -1)

    def around(self, place: Array, steps: Any) -> Array:
        """Flat positions at `steps` from one place."""
        flat = jnp.zeros((), jnp.uint32)
        for share, step, span in zip(place, steps, self.spans, strict=True):
            moved = share + step
            # Unsigned arithmetic makes the subtraction huge unless the position has wrapped.
            flat += jnp.minimum(moved, moved - span)
        return flat.astype(jnp.int32)


def paint(labels: Any, sides: tuple[int, ...], margin: int) -> Any:
    """With `margin` from the end of each axis up to its side."""
    if labels.shape == sides:
        return labels
    widths = [(0, full - side) for side, full in zip(labels.shape, sides, strict=True)]
    return array_module().pad(labels, widths, constant_values=margin)


def crop(image: Any, shape: tuple[int, ...]) -> Any:
    return image[tuple(slice(side) for side in shape)]
