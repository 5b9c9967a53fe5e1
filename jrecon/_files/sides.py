"""The shape of voxels that come as one list: from the user, from the file's name, or a guess."""

import math
import re
from collections.abc import Sequence

import numpy as np

from .._base.errors import InputError, checked_shape, format_shape

ASKING = "Give --raw-shape ZxYxX (raw_shape=)"
_CLEARLY = 0.8


def given_shape(count: int, raw_shape: Sequence[int]) -> tuple[int, ...]:
    shape = checked_shape(raw_shape)
    if math.prod(shape) != count:
        raise InputError(
            f"Shape {format_shape(shape)} has {math.prod(shape)} voxels, but the file has "
            f"{count}. Check --raw-shape and --raw-type, and that the file is whole."
        )
    return shape


def equal_sides(count: int, ndims: tuple[int, ...]) -> tuple[int, ...]:
    for ndim in ndims:
        if count > 1 and round(count ** (1 / ndim)) ** ndim == count:
            return (round(count ** (1 / ndim)),) * ndim
    raise InputError(
        f"The file states no shape that fits it, and its voxels make no cube. Check that it is "
        f"whole. {ASKING}, and --raw-type unless each voxel is one byte."
    )


def named_shapes(name: str) -> list[tuple[int, ...]]:
    """What a name could mean, likeliest first, if it lists x first.

    >>> named_shapes("rock_64x32x16")[0], named_shapes("scan2_z5_y6_x7")[0]
    ((16, 32, 64), (5, 6, 7))
    """
    name, found = name.lower().replace("\u00d7", "x"), []
    lettered = dict(re.findall(r"(?<![a-z\d])n?([xyz])[=_]?(\d+)", name))
    if {"x", "y"} <= lettered.keys():
        found.append([lettered[axis] for axis in "zyx" if axis in lettered])
    for between, count in ((" ?_?x_? ?", 3), ("[-_ ]", 3), (" ?_?x_? ?", 2)):
        pattern = between.join([r"(\d+)"] * count)
        found += [sides[::-1] for sides in re.findall(rf"(?<!\d)(?={pattern})", name)]
    shapes = (tuple(map(int, sides)) for sides in found)
    return [shape for shape in shapes if min(shape) > 0 and sum(side > 1 for side in shape) > 1]


def smoothest(values: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape, or its reverse if rows of that length are clearly more alike."""

    def roughness(stride: int) -> float:
        steps = values[stride:].astype(np.float32) - values[:-stride].astype(np.float32)
        return float(np.minimum(abs(steps), 1e30).mean(dtype=float)) if steps.size else math.inf

    with np.errstate(all="ignore"):
        reverse = shape[0] > 1 and roughness(shape[0]) < _CLEARLY * roughness(shape[-1])
    return shape[::-1] if reverse else shape


def order_note(shape: tuple[int, ...]) -> list[str]:
    if shape == shape[::-1]:
        return []
    return [
        f"The sides in the name are taken as {format_shape(shape)}, in the order "
        f"({', '.join('zyx'[-len(shape) :])}), with x running fastest. {ASKING} for another order."
    ]
