"""The best of all reference windows for one place (Liu and Shapiro, equations 4 to 6).

The mismatch of every window is a correlation, taken by FFT and rounded to its exact count.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..descriptors.base import one_hot
from ..descriptors.spectral import fast_side
from ..errors import InputError
from ..fields.windows import whole_windows
from ..image import Image

UNKNOWN = 255
"""The label of a voxel that holds nothing yet."""
AVOIDED = 4
_EXACT = 1e-7
_LOW_BITS = 2**31 - 1


def probes(patch: int, ndim: int) -> np.ndarray:
    """Offsets at which fields are read: zero, and then those that settle exact ties."""
    steps = np.eye(ndim, dtype=np.int32)
    return np.concatenate(
        [0 * steps[:1], *(lag * steps for lag in (1, -1, patch // 2, -patch // 2 + 1))]
    )


class Query(NamedTuple):
    labels: np.ndarray
    """What the window holds so far."""
    wanted: np.ndarray
    """The features at each of `probes`."""
    prices: np.ndarray
    """A cost per unit of each feature."""
    avoided: np.ndarray
    """Corners (AVOIDED, ndim) whose surroundings are a last resort."""
    dice: np.ndarray
    """Two random `uint32`."""


class Library(eqx.Module):
    """All windows of the references, which lie end to end along axis 0."""

    spectra: Array
    """Of the indicators of phases 1 and up."""
    features: Array
    """Per window, with a margin of half a patch. Their L1 distance is the descriptor cost."""
    barred: Array
    """Infinite for windows that may not be used, else zero."""
    alpha: Array
    ties: Array
    grid: tuple[int, ...] = eqx.field(static=True)
    patch: int = eqx.field(static=True)

    def __init__(
        self,
        images: Sequence[Image],
        patch: int,
        features: Sequence[np.ndarray],
        allowed: Sequence[np.ndarray],
        alpha: float,
        ties: float,
    ) -> None:
        """`features` (*windows, k) and `allowed` have one array for each image."""
        labels = joined(images, [image.labels for image in images])
        self.grid, self.patch = tuple(map(fast_side, labels.shape)), patch
        self.spectra = _spectra(labels, len(images[0].values), self.grid)
        windows = tuple(slice(side - patch + 1) for side in labels.shape)
        usable = joined(images, allowed, False)[windows]
        self.barred = jnp.asarray(np.where(usable, np.float32(0), np.float32(np.inf)))
        stacked = np.moveaxis(np.nan_to_num(joined(images, features)[windows]), -1, 0)
        margins = [(0, 0)] + [(patch // 2,) * 2] * labels.ndim
        self.features = jnp.asarray(np.pad(stacked, margins, "edge").astype(np.float32))
        self.alpha, self.ties = jnp.asarray(np.float32(alpha)), jnp.asarray(np.float32(ties))


def usable_windows(images: Sequence[Image], patch: int) -> list[np.ndarray]:
    usable = [whole_windows(image, patch) for image in images]
    if not any(windows.any() for windows in usable):
        raise InputError(
            f"A patch must fit in the known part of a reference, and one of side {patch} fits "
            "nowhere. Use a smaller patch, or another reference."
        )
    return usable


def joined(
    images: Sequence[Image], arrays: Sequence[np.ndarray], fill: bool | None = None
) -> np.ndarray:
    """Each array at its image's place in the library, padded with `fill` or with its edge."""
    widest = np.max([image.shape for image in images], 0)
    parts = []
    for image, array in zip(images, arrays, strict=True):
        shape = (image.shape[0], *widest[1:], *array.shape[image.ndim :])
        widths = [(0, int(side - own)) for side, own in zip(shape, array.shape, strict=True)]
        parts.append(np.pad(array, widths, "edge" if fill is None else "constant"))
    return np.concatenate(parts)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _spectra(labels: np.ndarray, phases: int, grid: tuple[int, ...]) -> Array:
    indicators = one_hot(labels, phases)[1:].astype(jnp.float32)
    return jnp.fft.rfftn(indicators, grid, tuple(range(1, len(grid) + 1)))


def mismatches(library: Library, labels: Array | np.ndarray) -> Array:
    """For each window, at how many known voxels it differs from `labels`."""
    phases = one_hot(labels, len(library.spectra) + 1).astype(jnp.float32)
    # A small kernel is transformed sooner by thin matrices than by an FFT of its padded form.
    kernel = (phases[1:] - phases[:1]).astype(jnp.complex64)
    for axis in reversed(range(len(library.grid))):
        turns = np.outer(np.arange(library.spectra.shape[axis + 1]), np.arange(library.patch))
        waves = np.exp(2j * np.pi * turns / library.grid[axis]).astype(np.complex64)
        kernel = jnp.tensordot(waves, kernel, ((1,), (-1,)), precision="highest")
    product = sum(kernel[..., phase] * spectrum for phase, spectrum in enumerate(library.spectra))
    matches = jnp.fft.irfftn(jnp.asarray(product), library.grid)
    return phases[1:].sum() - jnp.floor(matches[tuple(map(slice, library.barred.shape))] + 0.5)


@jax.jit
def search(library: Library, query: Query) -> Array:
    """The ticket of a window whose cost is within the share `ties` of the least."""
    shape, margin = library.barred.shape, library.patch // 2
    offsets = jnp.asarray(margin + probes(library.patch, len(shape)))

    def features(probe: Array | int) -> Array:
        corner = [jnp.int32(0), *offsets[probe]]
        return lax.dynamic_slice(library.features, corner, (len(library.features), *shape))

    def distance(probe: Array | int) -> Array:
        wanted = jnp.asarray(query.wanted)[probe]
        gaps = jnp.abs(features(probe) - wanted.reshape(-1, *(1,) * len(shape)))
        return gaps.sum(0) if len(gaps) > 8 else sum(gaps, jnp.zeros(shape, jnp.float32))

    known = jnp.maximum(jnp.sum(query.labels != UNKNOWN), 1).astype(jnp.float32)
    cost = library.alpha / known * mismatches(library, query.labels) + library.barred
    if query.prices.size:
        cost += sum(price * plane for price, plane in zip(query.prices, features(0), strict=True))
    else:
        cost += distance(0)
    places = jnp.indices(shape, jnp.int32, sparse=True)
    for corner in query.avoided:
        near = (jnp.abs(place - at) <= margin for place, at in zip(places, corner, strict=True))
        cost += functools.reduce(jnp.logical_and, near)
    best = _least(cost)
    limit = best + library.ties * jnp.abs(best) + _EXACT
    if query.wanted.size:
        # Windows that fit exactly differ in what can follow them: the fields nearby tell.
        def settled() -> tuple[Array, Array]:
            start = jnp.where(cost <= limit, jnp.float32(0), jnp.inf)
            second = lax.fori_loop(1, len(offsets), lambda i, total: total + distance(i), start)
            return second, _least(second) + _EXACT

        cost, limit = lax.cond(best <= _EXACT, settled, lambda: (cost, limit))
    return _least(_shuffled(cost <= limit, query.dice))


def _least(array: Array) -> Array:
    """XLA vectorises a minimum across rows, but not one along them."""
    return array.min(0).min()


def _shuffled(chosen: Array, dice: np.ndarray) -> Array:
    """A ticket for each chosen window, in random order, and the largest number for the others."""
    number = lax.iota(jnp.uint32, chosen.size).reshape(chosen.shape)
    ticket = ((number ^ dice[0]) * (dice[1] | 1) & _LOW_BITS).astype(jnp.int32)
    return jnp.where(chosen, ticket, _LOW_BITS)


def winner(library: Library, query: Query, ticket: Array) -> np.ndarray:
    """The corner of the window that holds the ticket."""
    mask, factor = query.dice.tolist()
    number = (int(ticket) * pow(factor | 1, -1, 2**31) ^ mask) & _LOW_BITS
    return np.array(np.unravel_index(number, library.barred.shape))
