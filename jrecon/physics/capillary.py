"""Primary drainage by morphology, after Hilpert and Miller (2001)."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.errors import InputError, check_axis, check_integer, format_shape
from .._base.image import Image, checked_spacing, pore_labels, whole_image
from .._base.memory import host_memory, require_memory
from .._base.threads import cores, on_all_cores
from .percolation import open_to_inlet

WATER_AND_AIR = 0.072
_BYTES_PER_VOXEL = 80


@dataclasses.dataclass(frozen=True, eq=False)
class Drainage:
    """A curve of capillary pressure, in order of rising pressure.

    Attributes:
        radius: of the menisci, in `length_unit`.
        pressure: in pascals; None without a voxel size.
        saturation: the share of the pores that the wetting fluid still fills.
        length_unit: "m" or "voxel".
    """

    radius: np.ndarray
    pressure: np.ndarray | None
    saturation: np.ndarray
    length_unit: str


def drainage(
    image: Image | ArrayLike,
    *,
    pore: ArrayLike,
    axis: int = 0,
    spacing: float | Sequence[float] | None = None,
    tension: float = WATER_AND_AIR,
    contact_angle: float = 0,
    steps: int = 16,
) -> Drainage:
    """How far a fluid that does not wet gets in from one face, at each pressure.

    It fills what a ball of each radius can sweep from that face. No wetting fluid is trapped.

    Args:
        image: a segmented 2D or 3D image or array.
        pore: the pixel value of the pores, or a list of values.
        axis: the fluid enters at its first face.
        spacing: voxel size in metres, one or per axis. It overrides the image's.
        tension: between the fluids, in N/m. The default is that of water and air.
        contact_angle: in degrees, through the wetting fluid: from 0 to below 90.
        steps: the most radii. They fall evenly in their logarithm.
    """
    image = whole_image(image, "Drainage")
    check_axis(axis, image.ndim)
    check_integer("steps", steps, 2)
    if not (0 < tension < math.inf and 0 <= contact_angle < 90):
        raise InputError(
            "tension is above 0, and contact_angle from 0 to below 90 degrees; for mercury at 140, "
            f"give 40. Got {tension!r} and {contact_angle!r}."
        )
    pores = np.isin(image.labels, pore_labels(image.values, pore))
    stated = checked_spacing(spacing, image.ndim) or image.spacing
    unit = min(stated or [1.0])
    sizes, needed = np.array(stated or [1.0] * image.ndim) / unit, _BYTES_PER_VOXEL * pores.size
    require_memory(needed, host_memory(), f"Drainage of {format_shape(pores.shape)}", "Crop it.")

    def distances(outside: np.ndarray) -> np.ndarray:
        return np.asarray(scipy.ndimage.distance_transform_edt(outside, sizes), np.float32)

    def wet(depth: float) -> float:
        centres = open_to_inlet(depths >= depth, axis)
        if not centres.any():
            return 1.0
        return 1 - np.count_nonzero(pores & (distances(~centres) < depth)) / np.count_nonzero(pores)

    depths = distances(pores)
    # A wall is half a voxel short of the solid's centre. The widest ball is too wide to get in.
    widest = depths.take(0, axis).max() + 0.5
    tried = np.unique(depths[depths > 0])
    places = np.searchsorted(tried, np.geomspace(0.5, max(widest - 1, 0.5), steps - 1) + 0.499)
    tried = np.append(max(widest, 1.5), np.unique(tried.take(places, mode="clip"))[::-1])
    side_by_side = needed * cores() < host_memory()
    saturation = on_all_cores(wet, tried.tolist()) if side_by_side else list(map(wet, tried))
    radius = (tried.astype(float) - 0.5) * unit
    pressure = (image.ndim - 1) * tension * math.cos(math.radians(contact_angle)) / radius
    # Balls of voxels do not quite nest, and what has drained stays so.
    saturation = np.minimum.accumulate(saturation)
    return Drainage(radius, pressure if stated else None, saturation, "m" if stated else "voxel")
