"""The effective conductivity and stiffness of a periodic image, as pure JAX functions."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._base.errors import InputError, check_integer, format_shape, warn
from .._base.image import checked_spacing
from .._base.memory import device_memory, require_memory
from .._base.tracing import is_traced, usual_promotion
from .media import Conductor, Solid
from .periodic import Accuracy, effective

TOLERANCE, MAX_ITERATIONS = 1e-3, 2000
BYTES_PER_VOXEL = {"conductivity": 120, "stiffness": 520}


@usual_promotion
def conductivity(
    field: ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Array:
    """The effective conductivity of a periodic image: shape (ndim, ndim), in array order.

    It serves heat, charge and diffusion alike, and works under `jit`, `vmap` and `grad`. A solve
    that does not converge gives NaN, and outside a trace a warning too. Values that no material
    has are refused, or give NaN if they are traced.

    Args:
        field: the conductivity of each voxel, in 2D or 3D. It may be zero.
        spacing: the voxel size, one or per axis. Only its ratios count.
        tolerance: the flux that may be left out of balance, over the mean flux. The tensor's error
            is of the order of its square, times the contrast.
        max_iterations: of the solve along each axis.

    >>> layers = np.repeat([[1.0], [4.0]], 3, axis=1)
    >>> conductivity(layers).diagonal().round(3).tolist()  # doctest: +ELLIPSIS
    [1.6..., 2.5]
    """
    values, sizes = _checked("conductivity", field, spacing)
    check_moduli("A conductivity", values)
    control = _control(tolerance, max_iterations)
    return _reported(_conductivity(values, sizes, control), "conduction", control)


@usual_promotion
def stiffness(
    young: ArrayLike,
    poisson: ArrayLike,
    *,
    spacing: float | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Array:
    """The effective stiffness of a periodic image, as a Voigt matrix; in 2D, of plane strain.

    Its rows are the pairs of array axes 00, 11, 22, 12, 02, 01, or in 2D 00, 11, 01. Shear strains
    are the engineering ones. All else is as for `conductivity`.

    Args:
        young: Young's modulus of each voxel. It may be zero.
        poisson: Poisson's ratio of each voxel, or of all: above -1 and below 0.5.
        spacing, tolerance, max_iterations: as for `conductivity`.
    """
    try:
        shape = np.broadcast_shapes(np.shape(young), np.shape(poisson))
    except ValueError:
        shapes = " and ".join(format_shape(np.shape(one)) for one in (young, poisson))
        raise InputError(f"young and poisson must have one shape; got {shapes}.") from None
    moduli, sizes = _checked("stiffness", jnp.broadcast_to(_floats(young), shape), spacing)
    ratios = _floats(poisson).astype(moduli.dtype)
    check_moduli("Young's modulus", moduli)
    check_poisson(ratios)
    control = _control(tolerance, max_iterations)
    return _reported(_stiffness(moduli, ratios, sizes, control), "elastic", control)


def check_moduli(name: str, values: Any) -> None:
    if not is_traced(values) and not 0 <= np.min(values) <= np.max(values) < math.inf:
        raise InputError(
            f"{name} is finite and at least 0; got {np.min(values):g} to {np.max(values):g}."
        )


def check_poisson(ratios: Any) -> None:
    if not is_traced(ratios) and not -1 < np.min(ratios) <= np.max(ratios) < 0.5:
        raise InputError(
            f"Poisson's ratio is above -1 and below 0.5; got {np.min(ratios):g} to "
            f"{np.max(ratios):g}. For rubber, use 0.49."
        )


def _floats(values: ArrayLike) -> Array:
    array = jnp.asarray(values)
    if array.dtype.kind == "c":
        raise InputError(f"A material's constants are real numbers; got {array.dtype}.")
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def _checked(what: str, field: ArrayLike, spacing: Any) -> tuple[Array, tuple[float, ...]]:
    shape = np.shape(field)
    if len(shape) not in (2, 3) or 0 in shape:
        raise InputError(
            f"The {what} is of a 2D or 3D array of values, one for each voxel; got shape {shape}. "
            "From labels, make it as in np.array([1.0, 10.0])[labels]."
        )
    needed = BYTES_PER_VOXEL[what] * math.prod(shape)
    require_memory(needed, device_memory(), f"The {what} of {format_shape(shape)}", "Crop it.")
    sizes = checked_spacing(1 if spacing is None else spacing, len(shape)) or ()
    return _floats(field), tuple(size / min(sizes) for size in sizes)


def _control(tolerance: Any, max_iterations: Any) -> Accuracy:
    if not is_traced(max_iterations):
        check_integer("max_iterations", max_iterations, 1)
    if not is_traced(tolerance) and not 0 < tolerance < 1:
        raise InputError(f"tolerance is a share between 0 and 1; got {tolerance!r}.")
    return Accuracy(tolerance, max_iterations)


def _reported(tensor: Array, name: str, control: Accuracy) -> Array:
    if not is_traced(tensor) and np.isnan(tensor).any():
        warn(
            f"The {name} solve did not converge to {control.tolerance:g} in "
            f"{control.max_iterations} iterations, so its result is NaN. Raise max_iterations or "
            "the tolerance."
        )
    return tensor


def _scale(moduli: Array, allowed: Any = True) -> Array:
    """The largest, so that any unit fits single precision; NaN if any is not a material's."""
    top = lax.stop_gradient(moduli).max()
    return jnp.where((moduli.min() >= 0) & allowed, jnp.where(top > 0, top, 1), jnp.nan)


@functools.partial(jax.jit, static_argnums=1)
@usual_promotion
def _conductivity(field: Array, sizes: tuple[float, ...], control: Accuracy) -> Array:
    scale = _scale(field)
    return scale * effective(Conductor(field / scale, sizes), control)


@functools.partial(jax.jit, static_argnums=2)
@usual_promotion
def _stiffness(young: Array, poisson: Array, sizes: tuple[float, ...], control: Accuracy) -> Array:
    scale = _scale(young, (poisson.min() > -1) & (poisson.max() < 0.5))
    return scale * effective(Solid(young / scale, poisson, sizes), control)
