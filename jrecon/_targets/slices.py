"""Checks on slices that are to stand for a volume."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from .._base.errors import InputError, check_choice, check_non_negative, format_shape, warn
from .._base.grey import GreyImage, in_classes, is_grey
from .._base.image import Image, checked_spacing
from ..descriptors import Autocorrelation, TwoPoint, lags, representativity
from ..descriptors.interpolation import decay_length
from ..descriptors.panels import is_cubic
from ..descriptors.phases import rarer_phases
from .measurement import part_of, pooled_fractions
from .pooling import check_fractions, differ, tile_statistics

_AXES = "zyx"
_FEWEST_ROWS = 24
"""A slice is never thinned to fewer."""
_FEWEST_DEEP = 8
_MOST_RESAMPLED = {2: 2048, 3: 192}
_TOLERABLE_SCATTER = 0.15
"""The deviation of a fraction that is tolerated, as a share of that fraction. A reference that
leaves more gets a warning."""


def check_representative(images: Sequence[Image]) -> None:
    """Warn if a phase's fraction would scatter widely between images of this size."""
    each = {
        p: representativity.of_labels(images, [p]) for p in rarer_phases(pooled_fractions(images))
    }
    shares = {p: one.deviation / one.fraction for p, one in each.items() if one.fraction}
    worst = max(shares, key=lambda phase: shares[phase], default=0)
    if (share := shares.get(worst, 0)) > _TOLERABLE_SCATTER:
        warn(
            "The reference is too small to represent its material: the fraction of value "
            f"{images[0].values[worst].tolist()} is uncertain by {share:.0%} of itself. Give "
            f"{math.ceil((share / _TOLERABLE_SCATTER) ** 2)} times as much, as a larger image or "
            "as several."
        )


def check_agreement(slices: Sequence[Image], tolerance: float) -> None:
    """Refuse three slices that cannot be cuts through one material, normal to axes 0, 1, 2."""
    check_non_negative("tolerance", tolerance)
    if len(slices) != 3 or slices[0].ndim != 2:
        raise InputError(
            "Give three 2D slices, with axes (y, x), (z, x) and (z, y); "
            f"got shapes {', '.join(format_shape(image.shape) for image in slices)}."
        )
    if is_grey(slices):
        check_fractions(slices, 2 * tolerance)
        return
    for first, second in itertools.combinations(range(3), 2):
        shared = 3 - first - second
        pair = [(slices[i], lags.PLANES[i].index(shared)) for i in (first, second)]
        for phase, value in enumerate(slices[0].values.tolist()):
            tiles = np.array([tile_statistics(image, phase, axis) for image, axis in pair])
            found = [image.fractions[phase] for image, _ in pair]
            if min(found) == 0 or differ(tiles[:, 0], tiles[:, 1], tolerance):
                raise InputError(
                    f"Orthogonal slices must show one material, but value {value} takes up "
                    f"{found[0]:.3f} of slice {first} and {found[1]:.3f} of slice {second}. "
                    "Check that they are segmented alike, or use larger slices."
                )
            if differ(tiles[:, 2], tiles[:, 3], tolerance):
                chords = tiles[:, 3].sum(-1) / np.maximum(tiles[:, 2].sum(-1), 1)
                raise InputError(
                    f"Slices {first} and {second} share the {_AXES[shared]} axis and must agree "
                    f"along it, but the mean chord of value {value} is {chords[0]:.1f} pixels in "
                    f"one and {chords[1]:.1f} in the other. Check their order and orientation: "
                    "(y, x), (z, x), (z, y)."
                )


def completed(images: Sequence[Any], symmetry_axis: str | None, depth: float | None) -> list[Any]:
    """The three orthogonal slices that one stands for."""
    if len(images) != 1 and symmetry_axis is None:
        raise InputError(f"A depth is for one 2D slice; got {len(images)}.")
    slices = about_axis(images, symmetry_axis) if symmetry_axis else images
    return list(slices) if depth is None else in_depth(slices, depth)


def about_axis(images: Sequence[Any], name: str) -> list[Any]:
    """Three orthogonal slices of a material that is alike all round axis y or x of one slice.

    Two are that slice. The one normal to the axis is not known; it is taken as the slice, squeezed
    or stretched along the axis until its chords are as long as those across.
    """
    check_choice("symmetry_axis", name, ("y", "x"))
    if len(images) != 1 or images[0].ndim != 2:
        shapes = ", ".join(format_shape(image.shape) for image in images)
        raise InputError(f"An axis of symmetry is for one 2D slice; got shapes {shapes}.")
    if name == "x":
        _, section, _ = about_axis([transposed(images[0])], "y")
        return [images[0], images[0], transposed(section)]
    (image,) = images
    labels = (in_classes(image, 2) if is_grey(image) else image).labels
    crossings = [np.diff(labels, axis=axis).astype(bool).mean() + 1e-9 for axis in (0, 1)]
    step = max(min(crossings[1] / crossings[0], len(labels) / _FEWEST_ROWS), 1 / 16)
    section = _resampled(image, step, image.spacing and (image.spacing[1],) * 2)
    return [image, section, transposed(image)]


def in_depth(slices: Sequence[Any], depth: float) -> list[Any]:
    """Three orthogonal slices of a volume whose voxels are `depth` deep.

    They are made of one slice of an isotropic material, or of the three from `about_axis`.
    """
    if len(slices) not in (1, 3) or slices[0].ndim != 2 or slices[0].spacing is None:
        raise InputError("A depth is for one 2D slice, whose pixel size must be known.")
    checked_spacing(depth, 1)
    first, *across = slices if slices[1:] else (slices[0], slices[0], transposed(slices[0]))
    steps = [depth / one.spacing[0] for one in across]
    if any(
        not 1 / 16 <= s <= one.shape[0] / _FEWEST_DEEP for s, one in zip(steps, across, strict=True)
    ):
        raise InputError(
            f"A voxel's depth is from 1/16 of a pixel to 1/{_FEWEST_DEEP} of the slice's side; got "
            f"{max(steps):.3g} pixels. Check the voxel size, or give a larger slice."
        )
    pairs = zip(across, steps, strict=True)
    return [first, *(_resampled(one, step, (depth, one.spacing[1])) for one, step in pairs)]


def in_cubes(images: Sequence[Image]) -> list[Image]:
    """Resample images so that every side of a voxel is as long as the first one's along x."""
    found, side = [], (images[0].spacing or [0])[-1]
    for image in images:
        for axis, own in enumerate(image.spacing or ()):
            if side and not is_cubic((own, side)):
                turned = transposed(_corner_of(image), axis)
                image = transposed(
                    _resampled(turned, side / own, (side, *turned.spacing[1:])), axis
                )
        found.append(image)
    return found


def _corner_of(image: Image) -> Image:
    """As much of an image as is quick to resample."""
    window = (slice(_MOST_RESAMPLED[image.ndim]),) * image.ndim
    return dataclasses.replace(part_of(image, window), spacing=image.spacing)


def _resampled(image: Any, step: float, spacing: Any) -> Any:
    """Resample an image so that it has a row, or a layer, for every `step` of its own."""
    rows = np.arange(0, image.shape[0] - 1, step)[: 4 * max(image.shape)]
    below, share = rows.astype(int), np.expand_dims(rows % 1, tuple(range(1, image.ndim)))
    mask = None if image.mask is None else image.mask[below] & image.mask[below + 1]
    if is_grey(image):
        return GreyImage(image.pixels[np.rint(rows).astype(int)], image.values, spacing, mask)
    # Where rows are added, a blur makes the interface move smoothly from one to the next.
    blur = 0, *[max(0.5 / step - 0.5, 0)] * (image.ndim - 1)
    fields = (
        scipy.ndimage.gaussian_filter((image.labels == p).astype("f4"), blur)
        for p in range(len(image.values))
    )
    scores = [(1 - share) * field[below] + share * field[below + 1] for field in fields]
    return Image(np.argmax(scores, 0).astype(np.uint8), image.values, spacing, mask)


def transposed(image: Any, axis: int = 1) -> Any:
    """Swap an axis with the first."""
    order = [axis if n == 0 else 0 if n == axis else n for n in range(image.ndim)]
    mask = None if image.mask is None else image.mask.swapaxes(0, axis)
    spacing = image.spacing and tuple(image.spacing[n] for n in order)
    return type(image)(np.asarray(image).swapaxes(0, axis), image.values, spacing, mask)


def volume_spacing(slices: Sequence[Image]) -> tuple[float, ...] | None:
    """The voxel size (z, y, x) that three orthogonal slices imply, if they give all of it."""
    sizes: dict[int, float] = {}
    for image, axes in zip(slices, lags.PLANES, strict=True):
        for axis, size in zip(axes, image.spacing or (), strict=False):
            if not np.isclose(sizes.setdefault(axis, size), size, rtol=1e-3, atol=0):
                raise InputError(
                    f"Slices must agree on the voxel size along {_AXES[axis]}; "
                    f"got {sizes[axis]:g} m and {size:g} m. Resample them to match."
                )
    return tuple(sizes[axis] for axis in range(3)) if len(sizes) == 3 else None


def anisotropy(descriptor: TwoPoint, value: np.ndarray, fractions: np.ndarray) -> float:
    """Longest over shortest correlation length of a 2D S2; 1 for a value with no directions."""
    if descriptor.phases is None or lags.shortest(descriptor.max_lag) < 2:
        return 1.0
    p = fractions[descriptor.phases[0]]
    lengths = []
    for basis, table in descriptor.sections(value[0, 0], value[0, 0], 2):
        for step, curve in lags.rays(basis, table):
            lengths.append(np.linalg.norm(step) * decay_length((curve - p**2) / (p - p**2), 0.5))
    return max(lengths) / min(lengths)


def grey_anisotropy(descriptor: Autocorrelation, value: np.ndarray) -> float:
    """The same for a grey image. Its correlation is put as the S2 of a phase of fraction 0.5."""
    two_point = 0.25 + 0.25 * np.einsum("ii...->...", value) / len(value)
    return anisotropy(descriptor._pairs(1), two_point[None, None], np.array([0.5]))
