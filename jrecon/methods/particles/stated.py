"""Particles as the user states them, and whether they can be packed."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError, format_shape
from ..bodies.dice import Dice
from ..bodies.sizes import Sizes
from .fit import trial_pack
from .pack import Pack, Species

ROUNDS = 60
"""The most that a packing gets."""
_NO_CORNERS, _NO_FACES = 1.8, 1.1
"""The gaps at which particles share none of those of a voxel."""
_MOST_TRIED = 400
_ENOUGH = 0.99
"""The share of the fraction that must fit."""
_ANGULARITY, _ANGULAR_ASPECT = 0.9, 1.3


def species_of(
    kind: str | None,
    diameter: float,
    spread: float,
    aspect: float | None,
    directions: Sequence[float] | None,
    ndim: int,
) -> tuple[Species, int | None]:
    """Make a species from stated settings, without its fraction and its gap.

    Also the axis of fibres that have no ends.
    """
    if directions is not None and len(directions) != ndim:
        raise InputError(f"directions has a number for each of {ndim} axes; got {directions}.")
    if kind == "fibre" and aspect is None:
        if directions is not None and np.count_nonzero(directions) > 1:
            raise InputError(
                "Fibres with no ends run along one axis. Give an aspect, or directions such as "
                "(1, 0, 0)."
            )
        along = int(np.argmax(directions or 0)) if ndim == 3 else None
        return Species(0, Sizes(diameter, spread), np.zeros(2), np.eye(2), 0), along
    fibres, angular = kind == "fibre", kind == "angular"
    aspect = aspect or (_ANGULAR_ASPECT if angular else 1)
    species = Species(
        0,
        Sizes(diameter, spread),
        np.log(aspect) * (np.eye(ndim)[0] - 1 / ndim),
        np.diag(np.ones(ndim) if directions is None else np.divide(directions, max(directions))),
        0,
        fibres,
        _ANGULARITY if angular else None,
    )
    return species._replace(
        sizes=species.sizes.times(0.5 / species.radii[-1] if fibres else 1)
    ), None


def check_fit(species: Species, box: np.ndarray, shape: tuple[int, ...]) -> None:
    """A particle that is longer than the box would run into itself."""
    radii = (
        species.radii * species.sizes.diameters(max(round(species.number_in(box.prod())), 1)).max()
    )
    needed = np.where(species.leaning.diagonal() > 0, 2 * radii.max(), 2 * radii[1:].max())
    if np.any(needed > box) or species.number_in(box.prod()) < 0.5:
        raise InputError(
            f"The largest particle is {2 * radii.max():.0f} voxels long, which is too large for "
            f"this fraction of a sample of {format_shape(shape)}. Use a larger shape, or smaller "
            "particles."
        )


def with_a_gap(species: Species, gap: float | None, box: np.ndarray, steps: np.ndarray) -> Species:
    """The one that is given, or else the usual one. A small trial must show that they fit.

    `steps` are the sides of a voxel.
    """
    no_corners, no_faces = _NO_CORNERS * np.mean(steps**2) ** 0.5, _NO_FACES * steps.max()
    count, like, reached = (
        int(np.clip(round(species.number_in(box.prod())), 1, _MOST_TRIED)),
        None,
        0.0,
    )
    for tried in (no_corners, 0.0) if gap is None else [gap]:
        like = trial_pack(species._replace(gap=tried), count, like, box)
        overlaps = _overlaps.on(0)(like, Dice(np.zeros(2, np.uint32)))
        if (reached := like.fraction_that_fits(overlaps)) >= _ENOUGH * species.fraction:
            return species._replace(gap=tried or no_faces if gap is None else gap)
    apart = f" with a gap of {gap:g} voxels" if gap else ""
    raise InputError(
        f"These particles cannot be packed to a fraction of {species.fraction:.3g}{apart}: about "
        f"{reached:.2f} was reached. Lower the fraction{' or the gap' * bool(gap)}, or widen the "
        "spread of their sizes."
    )


@Kernel
def _overlaps(pack: Pack, dice: Dice) -> Array:
    return pack.arranged(dice, ROUNDS)[1]
