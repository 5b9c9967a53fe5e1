"""Where two phases meet, and where three do."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import check_axis
from .._base.image import Image, checked_spacing, whole_image
from .percolation import spanning


@dataclasses.dataclass(frozen=True)
class Interfaces:
    """What `physics.interfaces` found, per bulk volume. Keys are tuples of pixel values.

    Voxels overstate a smooth, isotropic area or length by 3/2, and in 2D a length by 4/pi.

    Attributes:
        areas: of the voxel faces between each two phases; in 2D, their length.
        boundaries: the length of the voxel edges at which each three meet; in 2D, their number.
        connected_boundaries: of those at which each of the three is joined, through faces, to both
            ends of the axis. They are the active ones of an electrode.
        length_unit: "m" or "voxel".
    """

    areas: dict[tuple, float]
    boundaries: dict[tuple, float]
    connected_boundaries: dict[tuple, float]
    length_unit: str


def interfaces(
    image: Image | ArrayLike, *, axis: int = 0, spacing: float | Sequence[float] | None = None
) -> Interfaces:
    """The interface area of each pair of phases, and the triple-phase boundary of each three.

    Args:
        image: a segmented 2D or 3D image or array.
        axis: whose two ends a phase must reach to count as connected.
        spacing: voxel size in metres, one or per axis. It overrides the image's.
    """
    image = whole_image(image, "Measuring interfaces")
    check_axis(axis, image.ndim)
    stated = checked_spacing(spacing, image.ndim) or image.spacing
    sizes, labels, phases = stated or (1.0,) * image.ndim, image.labels, len(image.values)
    names: list[Any] = [tuple(v) if isinstance(v, list) else v for v in image.values.tolist()]
    faces = np.zeros((phases, phases))
    for normal, size in enumerate(sizes):
        lines = np.moveaxis(labels, normal, 0)
        unlike = lines[1:] != lines[:-1]
        pairs = lines[1:][unlike].astype(int) * phases + lines[:-1][unlike]
        faces += np.bincount(pairs, None, phases**2).reshape(phases, -1) / (
            size * max(unlike.size, 1)
        )
    areas = {
        (names[a], names[b]): float(faces[a, b] + faces[b, a])
        for a, b in itertools.combinations(range(phases), 2)
    }
    joined = np.zeros(labels.shape, bool)
    for phase in range(phases if phases > 2 else 0):
        joined |= spanning(labels == phase, [axis])[0]
    every, connected = (
        {
            tuple(names[n] for n in three): length
            for three, length in _edges(labels, phases, where, sizes).items()
        }
        for where in (np.ones_like(joined), joined)
    )
    return Interfaces(areas, every, connected, "m" if stated else "voxel")


def _edges(
    labels: np.ndarray, phases: int, counted: np.ndarray, sizes: Sequence[float]
) -> dict[tuple[int, ...], float]:
    """For each three phases, the density of edges with a `counted` voxel of each round them."""
    found = dict.fromkeys(itertools.combinations(range(phases), 3), 0.0)
    for pair in itertools.combinations(range(labels.ndim), 2) if found else ():
        planes = np.moveaxis(np.where(counted, labels, np.uint8(phases)), pair, (0, 1))
        a, b, c, d = (planes[at] for at in itertools.product((slice(-1), slice(1, None)), repeat=2))
        mixed = (a != b).view(np.uint8) + (b != d) + (d != c) + (c != a) > 2
        kinds, counts = np.unique([one[mixed] for one in (a, b, c, d)], axis=1, return_counts=True)
        for kind, count in zip(kinds.T.tolist(), counts.tolist(), strict=True):
            for three in itertools.combinations(sorted(set(kind) - {phases}), 3):
                found[three] += count / (a.size * sizes[pair[0]] * sizes[pair[1]])
    return found
