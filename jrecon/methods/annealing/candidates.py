"""The voxels that a step draws its proposals from."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.bits import WORD, pack, pad_last, running_counts, select
from ..._base.labels import one_hot
from ..._base.tracing import array_module, is_tracing


class PackedCandidates:
    """Voxels ranked by phase, then by copy, and then by position, with one bit for each.

    Voxel i of the flat `labels` has `weights[i]` copies, but no more than `most`.
    """

    def __init__(self, labels: Array, weights: Array, phases: int, most: int) -> None:
        self._size, self._rows = labels.size, -(-labels.size // WORD)
        labels, weights = (
            pad_last(x, WORD * self._rows).reshape(-1, WORD) for x in (labels, weights)
        )
        copies = pack(weights > jnp.arange(most, dtype=jnp.uint8)[:, None, None], -1)
        self._words = (pack(one_hot(labels, phases), -1)[:, None] & copies).ravel()
        self._before = running_counts(self._words)
        self.bounds = self._before[:: copies.size]
        """The first rank of each phase, and then the number of ranks."""

    def sites(self, ranks: Array) -> Array:
        word, bit = select(self._words, self._before, ranks)
        return jnp.minimum(word % self._rows * WORD + bit, self._size - 1)


class ListedCandidates:
    """The same in NumPy, where an array may be as long as there are candidates."""

    def __init__(self, labels: np.ndarray, weights: np.ndarray, phases: int, most: int) -> None:
        sites = np.flatnonzero(weights != 0).astype(np.int32)
        labels, weights = labels[sites], weights[sites]
        lists = [
            sites.compress((labels == phase) & (weights > copy))
            for phase in range(phases)
            for copy in range(most)
        ]
        self._sites = np.concatenate([*lists, np.zeros(1, np.int32)])
        self.bounds = np.cumsum([0, *map(len, lists)], dtype=np.int32)[::most]

    def sites(self, ranks: np.ndarray) -> np.ndarray:
        return self._sites.take(ranks, mode="clip")


Candidates = PackedCandidates | ListedCandidates


def candidates(labels: Any, weights: Any, phases: int, most: int) -> Candidates:
    kind = PackedCandidates if is_tracing() else ListedCandidates
    return kind(labels.ravel(), weights.ravel(), phases, most)


def unlike_neighbours(image: Any, first: int, planes: int, margin: int | None) -> Any:
    """For some planes of a canvas: how many face neighbours of each voxel are of another phase."""
    xp, own = array_module(), image[first : first + planes]
    padded = xp.concatenate(
        [image[first - 1][None], own, image[(first + planes) % len(image)][None]]
    )
    for axis in range(1, image.ndim):
        ends = (padded[(slice(None),) * axis + (end,)] for end in (slice(-1, None), slice(1)))
        padded = xp.concatenate([next(ends), padded, next(ends)], axis)
    corners = 1 + np.concatenate([sign * np.eye(image.ndim, dtype=np.int32) for sign in (1, -1)])

    def unlike(other: Any) -> Any:
        return other != own if margin is None else (other != own) & (other != margin)

    if not is_tracing():
        windows = (padded[tuple(map(slice, corner, corner + own.shape))] for corner in corners)
        return sum(unlike(window).view(np.uint8) for window in windows)

    # As a loop, this is not fused into the packing that follows, where it would run per bit.
    def add(count: Array, pair: Array) -> tuple[Array, None]:
        for corner in pair:
            count += unlike(lax.dynamic_slice(padded, list(corner), own.shape))
        return count, None

    return lax.scan(add, jnp.zeros_like(own), jnp.reshape(corners, (-1, 2, image.ndim)))[0]
