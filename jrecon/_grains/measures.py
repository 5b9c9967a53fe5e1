"""The sizes, shapes and boundaries of the numbered objects in a grid. Negative numbers are none."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import skimage


class Outlines(NamedTuple):
    """The size and the shape of each object, in voxels."""

    sizes: np.ndarray
    covariances: np.ndarray
    """The covariance of each object's points, with each voxel as a whole cube: shape (objects,
    ndim, ndim)."""
    extents: np.ndarray
    """The sides of the box round it."""
    cut: np.ndarray
    """Whether it reaches a border that does not wrap round."""

    @property
    def diameters(self) -> np.ndarray:
        """The diameter of the disk or sphere with each object's size."""
        return diameter_of(self.sizes, self.extents.shape[1])


def diameter_of(size: np.ndarray, ndim: int) -> np.ndarray:
    return (2 * ndim * size / np.pi) ** (1 / ndim)


def size_of(diameter: np.ndarray, ndim: int) -> np.ndarray:
    return np.pi * diameter**ndim / (2 * ndim)


def outlines(numbers: np.ndarray, count: int, periodic: bool) -> Outlines:
    """An object that wraps round is measured from its first voxel, the shorter way."""
    shape, ndim = np.array(numbers.shape), numbers.ndim
    anchors, seen = np.zeros((ndim, count), int), np.zeros(count, bool)
    sums = np.zeros((ndim + 1, ndim + 1, count))
    low, high = np.zeros((2, ndim, count), int)
    for start in range(0, len(numbers), step := max(2**20 // numbers[0].size, 1)):
        slab = numbers[start : start + step]
        places, owners = np.array(np.nonzero(slab >= 0)), slab[slab >= 0]
        places[0] += start
        new = ~seen[owners]
        anchors[:, owners[new]], seen[owners] = places[:, new], True
        offsets = places - anchors[:, owners]
        if periodic:
            offsets = (offsets + shape[:, None] // 2) % shape[:, None] - shape[:, None] // 2
        factors = [np.ones(len(owners)), *offsets]
        for a, b in itertools.combinations_with_replacement(range(ndim + 1), 2):
            sums[a, b] += np.bincount(owners, factors[a] * factors[b], count)
            sums[b, a] = sums[a, b]
        for axis in range(ndim):
            np.minimum.at(low[axis], owners, offsets[axis])
            np.maximum.at(high[axis], owners, offsets[axis])
    means = (sums / np.maximum(sums[0, 0], 1)).T
    covariances = means[:, 1:, 1:] - means[:, :1, 1:] * means[:, 1:, :1] + np.eye(ndim) / 12
    cut = ((anchors + low == 0) | (anchors + high == shape[:, None] - 1)).any(0) & (not periodic)
    return Outlines(sums[0, 0], covariances, (high - low + 1).T, cut)


def neighbouring(grid: np.ndarray, periodic: bool = False) -> Iterator[tuple[np.ndarray, ...]]:
    """Give the voxels on the two sides of all faces, for one axis at a time."""
    for axis in range(grid.ndim):
        layers = np.moveaxis(grid, axis, 0)
        yield (layers, np.roll(layers, -1, 0)) if periodic else (layers[:-1], layers[1:])


def unit_voxel(sides: Sequence[float] | None, ndim: int) -> np.ndarray:
    """Scale the sides of a voxel so that its volume is 1. None stands for a cube."""
    shares = np.ones(ndim) if sides is None else np.divide(sides, max(sides))
    return shares / shares.prod() ** (1 / ndim)


def boundaries(
    numbers: np.ndarray, periodic: bool, spacing: Sequence[float] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of objects that touch, shape (pairs, 2), and the faces between each.

    A face counts by its area, over that of a cube with the voxel's volume.
    """
    base, codes = int(numbers.max()) + 1, []
    for first, second in neighbouring(numbers, periodic):
        meet = (first != second) & (first >= 0) & (second >= 0)
        ends = first[meet].astype(np.int64), second[meet].astype(np.int64)
        codes.append(np.minimum(*ends) * base + np.maximum(*ends))
    each = [np.unique(own, return_counts=True) for own in codes]
    pairs, places = np.unique(np.concatenate([own for own, _ in each]), return_inverse=True)
    sides = unit_voxel(spacing, numbers.ndim)
    areas = np.concatenate([counts / side for (_, counts), side in zip(each, sides, strict=True)])
    return np.stack(np.divmod(pairs, max(base, 1)), 1), np.bincount(places, areas)


def in_pieces(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A number for each connected piece of an object, and the object that each is a piece of."""
    pieces = np.asarray(skimage.measure.label(numbers, background=-1)) - 1
    owners = np.zeros(pieces.max() + 1, int)
    owners[pieces[pieces >= 0]] = numbers[pieces >= 0]
    return pieces, owners


def border_weights(found: Outlines, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
    """How many objects each stands for, if those that the border cuts are left out.

    That is one over its chance to lie inside, after Miles and Lantuejoul.
    """
    if periodic or found.cut.all():
        return np.ones(len(found.sizes))
    room = np.maximum(np.array(shape) - found.extents - 1, 1)
    return np.where(found.cut, 0, np.prod(shape / room, 1))


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, shares: list[float]) -> np.ndarray:
    order = np.argsort(values)
    order = order[weights[order] > 0]
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(np.multiply(shares, weights.sum()), middles, values[order])
