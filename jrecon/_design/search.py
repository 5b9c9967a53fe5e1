"""The best of all reference windows for one place (Liu and Shapiro, equations 4 to 6).

The mismatch of every window is a correlation, rounded to its exact count. It is summed directly
along axis 0, where a patch is short, and by FFT along the others.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.errors import InputError
from .._base.image import Image
from .._base.labels import one_hot
from ..descriptors.spectral import fast_side
from .windows import whole_windows

UNKNOWN = 255
"""The label of a voxel that holds nothing yet."""
AVOIDED = 4
_EXACT = 1e-7
_LOW_BITS = 2**31 - 1


def probes(patch: int, ndim: int) -> np.ndarray:
    """Offsets at which fields are read: zero, and then those that settle exact ties."""
    steps = np.eye(ndim, dtype=np.int32)
    lags = 1, -1, patch // 2, -(patch // 2)
    return np.concatenate([0 * steps[:1], *(lag * steps for lag in lags)])


def signature(features: Iterable[np.ndarray]) -> np.ndarray:
    """A hash of the features (..., k) at each probe.

    Windows that fit exactly still differ in what can follow them. One whose surroundings have the
    wanted features too goes first, and so an image comes back whole from its own fields.
    """
    digest = np.zeros(1, np.uint32)
    for probed in features:
        for plane in np.moveaxis(probed, -1, 0):
            digest = digest * np.uint32(2654435761) + np.rint(plane * 2**20).astype("i8").astype(
                "u4"
            )
    return digest


class Query(NamedTuple):
    labels: np.ndarray
    """What the window holds so far."""
    wanted: np.ndarray
    """The features, or none."""
    signature: np.ndarray
    prices: np.ndarray
    """A cost per unit of each feature."""
    avoided: np.ndarray
    """Corners (AVOIDED, ndim) whose surroundings are a last resort."""
    dice: np.ndarray
    """Two random `uint32`."""


class Library(eqx.Module):
    """All windows of the references, which lie end to end along axis 0."""

    spectra: Array
    """Real and imaginary parts, of each layer of the indicators of phases 1 and up."""
    features: Array
    """Of each window, on a leading axis. Their L1 distance is the descriptor cost."""
    signatures: Array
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
        self.grid, self.patch = tuple(map(fast_side, labels.shape[1:])), patch
        self.spectra = _spectra(labels, len(images[0].values), self.grid)
        windows = tuple(slice(side - patch + 1) for side in labels.shape)
        usable = joined(images, allowed, False)[windows]
        self.barred = jnp.asarray(np.where(usable, np.float32(0), np.float32(np.inf)))
        stacked = np.nan_to_num(joined(images, features)[windows]).astype(np.float32)
        self.features = jnp.asarray(np.moveaxis(stacked, -1, 0))
        padded = np.pad(stacked, [(patch // 2,) * 2] * labels.ndim + [(0, 0)], "edge")
        corners = probes(patch, labels.ndim) + patch // 2
        probed = (padded[tuple(map(slice, at, at + usable.shape))] for at in corners)
        self.signatures = jnp.asarray(signature(probed))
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
    return _transform(indicators, grid)


def _transform(fields: Array, grid: tuple[int, ...]) -> Array:
    modes = jnp.fft.rfftn(fields, grid, tuple(range(2, fields.ndim)))
    return jnp.stack([modes.real, modes.imag])


def mismatches(library: Library, labels: Array | np.ndarray) -> Array:
    """For each window, at how many known voxels it differs from `labels`."""
    phases = one_hot(labels, library.spectra.shape[1] + 1).astype(jnp.float32)
    kernel, shape = _transform(phases[1:] - phases[:1], library.grid), library.barred.shape
    real = imaginary = jnp.float32(0)
    for phase, layer in np.ndindex(kernel.shape[1:3]):
        (a, b), (c, d) = (
            library.spectra[:, phase, layer : layer + shape[0]],
            kernel[:, phase, layer],
        )
        real, imaginary = real + a * c + b * d, imaginary + b * c - a * d
    matches = jnp.fft.irfftn(
        lax.complex(real, imaginary), library.grid, tuple(range(1, len(shape)))
    )
    return phases[1:].sum() - jnp.floor(matches[tuple(map(slice, shape))] + 0.5)


@jax.jit
def search(library: Library, query: Query) -> Array:
    """The ticket of a window whose cost is within the share `ties` of the least.

    Tickets are the windows' numbers, shuffled, so that the lowest is a random one.
    """
    known = jnp.maximum(jnp.sum(query.labels != UNKNOWN), 1).astype(jnp.float32)
    cost = library.alpha / known * mismatches(library, query.labels) + library.barred
    column = (-1, *(1,) * cost.ndim)
    if query.wanted.size:
        gaps = jnp.abs(library.features - query.wanted.reshape(column))
        cost += gaps.sum(0) if len(gaps) > 8 else sum(gaps)
        cost += jnp.where(library.signatures == query.signature, 0, np.float32(10 * _EXACT))
    if query.prices.size:
        cost += sum(library.features * query.prices.reshape(column))
    places = jnp.indices(cost.shape, jnp.int32, sparse=True)
    for corner in query.avoided:
        gaps = (jnp.abs(place - at) for place, at in zip(places, corner, strict=True))
        near = functools.reduce(jnp.maximum, gaps) <= library.patch // 2
        cost += jnp.where(near, np.float32(1), 0)
    best = cost.min()
    numbers = lax.iota(jnp.uint32, cost.size).reshape(cost.shape)
    tickets = ((numbers ^ query.dice[0]) * (query.dice[1] | 1) & _LOW_BITS).astype(jnp.int32)
    return jnp.where(cost <= best + library.ties * jnp.abs(best) + _EXACT, tickets, _LOW_BITS).min()


def winner(library: Library, query: Query, ticket: Array) -> np.ndarray:
    """The corner of the window that holds the ticket."""
    mask, factor = query.dice.tolist()
    number = (int(ticket) * pow(factor | 1, -1, 2**31) ^ mask) & _LOW_BITS
    return np.array(np.unravel_index(number, library.barred.shape))
