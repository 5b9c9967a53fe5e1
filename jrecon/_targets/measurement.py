"""Measure descriptors on reference images, pooling their counts on the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._base.errors import InputError
from .._base.image import Image
from ..descriptors import TwoPoint
from ..descriptors.base import AbstractDescriptor, Slice, Tally, one_hot
from ..descriptors.interpolation import decay_length

_LONGEST_LAG = {2: 256, 3: 64}


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """The images behind a target, and how they were measured."""

    images: tuple[Image, ...]
    orthogonal: bool
    """Whether they are slices normal to axes 0, 1 and 2, in one or more rounds of three."""
    periodic: bool
    descriptors: tuple[AbstractDescriptor, ...]
    """One per term, as applied to the images."""

    def measure(
        self, descriptor: AbstractDescriptor, ndim: int
    ) -> tuple[AbstractDescriptor, np.ndarray]:
        """The descriptor and value for samples with `ndim` axes."""

        def pooled(images: Sequence[Image]) -> Slice:
            return Slice(pooled_value(descriptor, images, self.periodic), pooled_fractions(images))

        if self.orthogonal:
            planes = [pooled(self.images[axis::3]) for axis in range(3)]
            return descriptor.from_slices(planes, pooled_fractions(self.images))
        measured = pooled(self.images)
        return (
            descriptor.from_slice(measured)
            if ndim > self.images[0].ndim
            else (descriptor, measured.value)
        )

    def extended(self, other: "Source | None", places: Sequence[int]) -> "Source | None":
        """With some descriptors of another source, if that has the same images."""
        if other is None or len(other.images) != len(self.images):
            return None
        pairs = zip(self.images, other.images, strict=True)
        same = all(eqx.tree_equal((a.labels, a.mask), (b.labels, b.mask)) for a, b in pairs)
        if not same or (self.orthogonal, self.periodic) != (other.orthogonal, other.periodic):
            return None
        added = tuple(other.descriptors[place] for place in places)
        return dataclasses.replace(self, descriptors=self.descriptors + added)


def pooled_fractions(images: Sequence[Image]) -> np.ndarray:
    counts = np.sum([image.counts for image in images], axis=0)
    return counts / counts.sum()


def common_spacing(images: Sequence[Any]) -> tuple[float, ...] | None:
    known = [image.spacing for image in images if image.spacing is not None]
    if any(not np.allclose(spacing, known[0], rtol=1e-3, atol=0) for spacing in known):
        raise InputError(
            f"What is pooled must have one voxel size; got {known} m. Resample them to match."
        )
    return known[0] if known else None


def pooled_value(
    descriptor: AbstractDescriptor, images: Sequence[Image], periodic: bool
) -> np.ndarray:
    """All hits over all trials, so that each image counts by its size."""
    phases = len(images[0].values)
    for image in images:
        descriptor.check(image.shape, phases)
    tallies = [_tally(descriptor, im.labels, im.mask, phases, periodic) for im in images]
    hits = sum(np.asarray(tally.hits, np.float64) for tally in tallies)
    trials = sum(np.asarray(tally.trials, np.float64) for tally in tallies)
    if np.any(trials == 0):
        raise InputError(
            f"The mask leaves no place to measure {descriptor.name} at some lags. "
            "Use a smaller max_lag or a larger unmasked region."
        )
    if not np.all(np.isfinite(hits)):
        raise InputError(
            f"{descriptor.name} is NaN or infinite on the reference; it must be finite."
        )
    return np.asarray(hits / trials)


def autocorrelations(images: Sequence[Image], limit: int) -> np.ndarray:
    """Of all but the most abundant phase, as far as masks allow: (phases, axes, lags)."""
    fractions = pooled_fractions(images)
    probe = TwoPoint(min(limit, min(min(image.shape) for image in images) // 2)).bind(fractions)
    tallies = [_tally(probe, image.labels, image.mask, len(fractions), False) for image in images]
    hits, trials = (np.array(part, np.float64).sum(0) for part in zip(*tallies, strict=True))
    known = int(np.sum(np.cumprod(trials.min(0) > 0)))
    p = fractions[np.array(probe.phases), None, None]
    return (np.einsum("ii...->i...", hits)[..., :known] / trials[:, :known] - p**2) / (p - p**2)


def correlation_lengths(images: Sequence[Image], level: float) -> np.ndarray:
    """The lag at which each of `autocorrelations` falls to `level`: (phases, axes)."""
    curves = autocorrelations(images, _LONGEST_LAG[images[0].ndim])
    return np.apply_along_axis(decay_length, -1, curves, level)


def default_max_lag(images: Sequence[Image], shape: Sequence[int]) -> int:
    """A lag that spans the correlation, from 32 up, and under half of every side involved."""
    curves = autocorrelations(images, _LONGEST_LAG[images[0].ndim])
    limit = min(curves.shape[-1] - 1, _LONGEST_LAG[len(shape)], min(shape) // 2)
    length = np.apply_along_axis(decay_length, -1, curves[..., : limit + 1], 0.1).max()
    return min(limit, max(32, 8 * round(1.5 * length / 8)))


@eqx.filter_jit
def _tally(
    descriptor: AbstractDescriptor,
    labels: np.ndarray,
    mask: np.ndarray | None,
    phases: int,
    periodic: bool,
) -> Tally:
    indicators = one_hot(labels, phases)
    valid = None if mask is None else jnp.asarray(mask)
    return descriptor.tally(indicators if valid is None else indicators & valid, valid, periodic)
