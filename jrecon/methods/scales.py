"""Between scales: targets on coarser grids, a smooth way back to finer ones, and blur."""

import dataclasses
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.errors import InputError
from .._base.image import Image
from .._targets.measurement import Source, pooled_fractions
from .._targets.target import Target, Term
from ..descriptors.base import AbstractDescriptor

_OFFSETS = 4


def require_source(target: Target, method: str) -> Source:
    if target.source is None:
        raise InputError(
            f"The {method} method measures the reference at each scale, and this target has no "
            "image. Use annealing, or make a Gaussian sample from the target and measure that."
        )
    return target.source


def shortest_side(source: Source, shape: Sequence[int]) -> int:
    return min(*shape, *(min(image.shape) for image in source.images))


def subsample(source: Source, step: int, prepare: Callable[[Image], Image] | None = None) -> Source:
    """Every `step`-th voxel of each image, from a few starting points whose counts are pooled."""
    prepared = [image if prepare is None else prepare(image) for image in source.images]
    images = []
    for first in range(0, step, max(step // _OFFSETS, 1)):
        for image in prepared:
            window = tuple(slice(first, side // step * step, step) for side in image.shape)
            mask = None if image.mask is None else image.mask[window]
            images.append(Image(image.labels[window], image.values, None, mask))
    divides = all(side % step == 0 for image in prepared for side in image.shape)
    return dataclasses.replace(source, images=tuple(images), periodic=source.periodic and divides)


def coarse_target(
    source: Source, descriptors: Sequence[AbstractDescriptor], weights: Sequence[float], ndim: int
) -> Target:
    fractions = pooled_fractions(source.images)
    terms = tuple(
        Term.of(*source.measure(descriptor.bind(fractions), ndim), weight)
        for descriptor, weight in zip(descriptors, weights, strict=True)
    )
    return Target(terms, fractions, source.images[0].values, ndim)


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
        widths = [(int(other == axis),) * 2 for other in range(fields.ndim)]
        padded = jnp.pad(fields, widths, "wrap" if periodic else "edge")
        before, after = (lax.slice_in_dim(padded, i, i + side, axis=axis) for i in (0, 2))
        fields = fields + weight * (before + after - 2 * fields)
    return fields
