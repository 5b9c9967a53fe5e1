"""Checks on what a user states of grains or particles."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._grains.measures import unit_voxel

_FLATTEST = 16
"""The most by which one side of a voxel is longer than another."""


def as_numbers(given: Any) -> Any:
    """Turn one number, or several, into a tuple."""
    if given is None:
        return None
    array = np.atleast_1d(given)
    if array.dtype.kind not in "biuf" or array.ndim > 1 or not array.size:
        raise InputError(f"Give a number, or one for each axis; got {given!r}.")
    return tuple(array.astype(float).tolist())


def voxel_sides(voxel: Sequence[float] | None, ndim: int) -> np.ndarray:
    """Check the sides of a voxel, and scale them so that its volume is 1. None is a cube."""
    sides = np.array(voxel or [1] * ndim)
    if len(sides) != ndim or not 0 < sides.max() <= _FLATTEST * sides.min() < np.inf:
        raise InputError(
            f"A voxel has a positive side for each of {ndim} axes, and none over {_FLATTEST} times "
            f"another; got {' x '.join(f'{side:.4g}' for side in sides)}."
        )
    return unit_voxel(voxel, ndim)


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Refuse a setting that is out of its range, unless it is None."""
    if value is not None and not (isinstance(value, numbers.Real) and low <= float(value) <= high):
        raise InputError(f"{name} must be a number from {low:.3g} to {high:.3g}; got {value!r}.")
