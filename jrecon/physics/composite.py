"""`effective_properties`: the tensors of an image whose phases have constants, and their bounds."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.image import Image, checked_spacing, select_values, whole_image
from . import bounds, constants, homogenisation
from .homogenisation import MAX_ITERATIONS, TOLERANCE, check_moduli, check_poisson

PerPhase = Mapping[Any, float] | Sequence[float]


@dataclasses.dataclass(frozen=True, eq=False)
class EffectiveProperties:
    """What `jrecon.effective_properties` found, in the units of the phases' constants.

    What was not asked for is None. Axes are in array order, and 2D is in plane strain.

    Attributes:
        conductivity: the tensor, shape (ndim, ndim).
        stiffness: the Voigt matrix, as from `physics.stiffness`.
        young: Young's modulus along each axis.
        poisson: entry (i, j) is the narrowing along j under a pull along i.
        shear: the shear modulus of each of Voigt's pairs of axes.
        bulk_modulus, shear_modulus: over all directions, by Hill's average.
        bounds: on "conductivity", "bulk_modulus" and "shear_modulus": `reuss` and `voigt` for any
            structure, and Hashin and Shtrikman's `lower` and `upper` for an isotropic one.
        converged: whether every solve did. A tensor is NaN if not.
    """

    conductivity: np.ndarray | None = None
    stiffness: np.ndarray | None = None
    young: np.ndarray | None = None
    poisson: np.ndarray | None = None
    shear: np.ndarray | None = None
    bulk_modulus: float | None = None
    shear_modulus: float | None = None
    bounds: dict[str, Any] = dataclasses.field(default_factory=dict)
    converged: bool = True


def effective_properties(
    image: Image | ArrayLike,
    *,
    conductivity: PerPhase | None = None,
    young: PerPhase | None = None,
    poisson: PerPhase | float | None = None,
    spacing: float | Sequence[float] | None = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> EffectiveProperties:
    """The conductivity and the stiffness of a 2D or 3D composite, taken as periodic.

    Args:
        image: a segmented image or array.
        conductivity: of each phase, by its pixel value as in `{0: 0.6, 255: 7.7}`, or in order.
        young: Young's modulus of each phase, likewise. An empty one has 0.
        poisson: Poisson's ratio of each phase, likewise, or one for all.
        spacing: the voxel size, one or per axis. It overrides the image's.
        tolerance, max_iterations: as for `physics.conductivity`.

    >>> found = effective_properties(np.repeat([[0], [255]], 4, 1), conductivity={0: 1, 255: 3})
    >>> round(found.conductivity[0, 0].item(), 3), found.bounds["conductivity"].reuss
    (1.5, 1.5)
    """
    image = whole_image(image, "Homogenisation")
    if conductivity is None and young is None:
        raise InputError("Give the phases' conductivity, or their young and poisson.")
    conducting, elastic = checked_constants(image.values, conductivity, young, poisson)
    sizes = checked_spacing(spacing, image.ndim) or image.spacing
    options = {"spacing": sizes, "tolerance": tolerance, "max_iterations": max_iterations}
    found: dict[str, Any] = {}
    limits, fractions = {}, image.fractions
    if conducting is not None:
        field = conducting.astype(np.float32)[image.labels]
        found["conductivity"] = np.array(homogenisation.conductivity(field, **options), float)
        limits["conductivity"] = bounds.of_conductivity(fractions, conducting, image.ndim)
    if elastic is not None:
        fields = (one.astype(np.float32)[image.labels] for one in elastic)
        found["stiffness"] = matrix = np.array(homogenisation.stiffness(*fields, **options), float)
        names = "bulk_modulus", "shear_modulus"
        limits |= zip(names, bounds.of_moduli(fractions, *elastic, image.ndim), strict=True)
        if np.isfinite(matrix).all():
            found |= zip(names, constants.isotropic_moduli(matrix), strict=True)
            found["young"], found["shear"] = (
                constants.young_moduli(matrix),
                constants.shear_moduli(matrix),
            )
            found["poisson"] = constants.poisson_ratios(matrix)
    converged = all(np.isfinite(one).all() for one in found.values())
    return EffectiveProperties(**found, bounds=limits, converged=converged)


def checked_constants(
    values: np.ndarray, conductivity: Any, young: Any, poisson: Any
) -> tuple[np.ndarray | None, tuple[np.ndarray, np.ndarray] | None]:
    """For the phases with these pixel values: conductivities; and moduli with their ratios."""
    conducting = elastic = None
    if conductivity is not None:
        conducting = _per_phase("conductivity", conductivity, values, np.nan)
        check_moduli("A conductivity", conducting)
    if (young is None) != (poisson is None):
        raise InputError("A stiffness needs both young and poisson (--young and --poisson).")
    if young is not None:
        moduli = _per_phase("young", young, values, np.nan)
        check_moduli("Young's modulus", moduli)
        ratios = [poisson] * len(values) if isinstance(poisson, numbers.Real) else poisson
        # An empty phase needs no ratio.
        elastic = moduli, _per_phase("poisson", ratios, values, np.where(moduli, np.nan, 0))
        check_poisson(elastic[1])
    return conducting, elastic


def _per_phase(name: str, given: Any, values: np.ndarray, default: Any) -> np.ndarray:
    found = np.array(np.broadcast_to(default, len(values)), float)
    try:
        if isinstance(given, Mapping):
            for value, constant in given.items():
                found[select_values(values, value, f"A phase of {name}")] = constant
        elif np.shape(given) == found.shape:
            found[:] = given
    except InputError:
        raise
    except (TypeError, ValueError):
        found[:] = np.nan
    if np.isnan(found).any():
        raise InputError(
            f"{name} needs a number for each of the pixel values {values.tolist()}; got {given!r}."
        )
    return found
