"""Targets on coarser grids: measured on a subsample of the images, or rescaled without them."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from .._base.image import Image
from ..descriptors.base import AbstractDescriptor
from .measurement import Source, half_sides, pooled_fractions
from .target import Target
from .terms import Term

_OFFSETS = 4


def shortest_side(source: Source | None, shape: Sequence[int]) -> int:
    """Of the samples and of any images."""
    images = source.images if source else ()
    return min([*shape, *(min(image.shape) for image in images)])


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


def measured_target(
    source: Source, descriptors: Sequence[AbstractDescriptor], weights: Sequence[float], ndim: int
) -> Target:
    fractions = pooled_fractions(source.images)
    terms = tuple(
        Term.of(*source.measure(descriptor.bind(fractions), ndim), weight)
        for descriptor, weight in zip(descriptors, weights, strict=True)
    )
    return Target(terms, fractions, source.images[0].values, ndim)


def coarse_target(
    target: Target, step: int, shape: tuple[int, ...], factors: np.ndarray
) -> Target | None:
    """For samples of `shape` on every `step`-th voxel, with a factor on each term's weight.

    It is None if the target has no images, and none of the terms that have a factor rescales.
    """
    kept = np.flatnonzero(factors)
    weights = [factors[place] * target.terms[place].weight.mean() for place in kept]
    if target.source is not None:
        source = subsample(target.source, step)
        reach = half_sides(source.images, shape, source.orthogonal)
        descriptors = [source.descriptors[place].within(reach) for place in kept]
        return measured_target(source, descriptors, weights, len(shape))
    given = [target.terms[place] for place in kept]
    terms = tuple(
        Term.of(*coarse, weight)
        for term, weight in zip(given, weights, strict=True)
        if (coarse := term.descriptor.rescaled(term.value, step, target.ndim))
    )
    return Target(terms, target.fractions, target.values, target.ndim) if terms else None
