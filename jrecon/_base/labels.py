"""Arrays of phase labels, and their indicators."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .errors import InputError, format_shape
from .tracing import numpy_for

UNKNOWN = 255
"""The label of a voxel that is masked, beyond the border, or not yet filled."""


def one_hot(labels: ArrayLike, phases: int) -> Array:
    labels = jnp.asarray(labels)
    return labels[None] == np.arange(phases, dtype=np.uint8).reshape(-1, *(1,) * labels.ndim)


def are_labels(array: Array | np.ndarray, phases: int) -> Array | np.bool_:
    """Whether every entry is a whole number from 0 to `phases - 1`."""
    xp = numpy_for(array)
    array = xp.asarray(array)
    whole = xp.all(array % 1 == 0) if jnp.issubdtype(array.dtype, jnp.floating) else True
    # As floats, since a byte cannot hold every number of phases.
    return whole & (array.min() >= 0) & (array.max().astype(float) < phases)


def check_shape(labels: Any, shape: tuple[int, ...], what: str) -> None:
    if labels.shape != shape:
        raise InputError(
            f"{what} must have the shape of the samples, {format_shape(shape)}; "
            f"got {format_shape(labels.shape)}."
        )


def check_labels(array: Array | np.ndarray, phases: int, advice: str) -> None:
    if not are_labels(array, phases):
        raise InputError(
            f"Labels are whole numbers from 0 to {phases - 1}; got {array.dtype} from "
            f"{np.min(array)} to {np.max(array)}. {advice}"
        )
