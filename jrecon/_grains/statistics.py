"""`grain_statistics`: the numbers that describe a polycrystal."""

from typing import Any

import numpy as np

from .._base.errors import InputError
from .grain_map import GrainMap
from .measures import border_weights, outlines, unit_voxel, weighted_quantiles
from .texture import BINS, Boundaries, boundaries_of, histogram, moments

PERCENTS = list(range(10, 100, 10))


def grain_statistics(grains: GrainMap) -> dict[str, Any]:
    """Measure the sizes, shapes and misorientations of a map's grains, for all and for each phase.

    Sizes and shapes are of the grains that no border cuts, each weighted by one over its chance of
    that. Lengths are in voxels, and unequal voxels count as cubes of their volume.

    It gives a dictionary, whose `phases` lists one more for each phase, with its `name`,
    `symmetry`, `fraction` and the fourth moments of its axes as `texture`. All have these keys:

    - `grains`, their number; and `whole`, the number of those that no border cuts.
    - `mean_diameter`, by number, of the disks or spheres of the grains' sizes.
    - `diameters`, below which lie 10, 20, ... 90% of the area or the volume.
    - `aspect`, the longest axis over the shortest, in the mean by size; and `lengths`, the mean
      extent along each axis of the array.
    - `neighbours` of a grain, and `boundary`, the faces between grains per voxel.
    - `misorientations`, the share of those faces in each class of 5 degrees; and `twins`, the share
      that are within 5 degrees of a twin relation. Both are None without orientations.

    Args:
        grains: A `GrainMap`, from `jrecon.read` or `Result.image`.
    """
    if not isinstance(grains, GrainMap):
        raise InputError(
            "Grain statistics are of a GrainMap. Read an EBSD map, or an image of grain numbers "
            f"with grain_map=True; got {type(grains).__name__}."
        )
    found, meeting = (
        outlines(grains.grains, len(grains.phases), grains.periodic),
        boundaries_of(grains),
    )
    sizes = unit_voxel(grains.spacing, grains.ndim)
    covariances = found.covariances * np.outer(sizes, sizes)
    axes = np.linalg.eigvalsh(covariances) ** 0.5
    lengths = 2 * np.sqrt((grains.ndim + 2) * covariances.diagonal(0, 1, 2))
    neighbours = np.bincount(meeting.pairs.ravel(), minlength=len(grains.phases))
    # A border hides the faces that would lie on it.
    seen = np.mean([1 - (not grains.periodic) / side for side in grains.shape]) * found.sizes.sum()

    def of(chosen: np.ndarray) -> dict[str, Any]:
        own = type(found)(*(column[chosen] for column in found))
        weights = border_weights(own, grains.shape, grains.periodic)
        by_size, touching = weights * own.sizes, chosen[meeting.pairs].any(1)
        shares = [percent / 100 for percent in PERCENTS]
        return {
            "grains": int(chosen.sum()),
            "whole": int((~own.cut).sum()),
            "mean_diameter": float(np.average(own.diameters, weights=weights)),
            "diameters": weighted_quantiles(own.diameters, by_size, shares).tolist(),
            "aspect": float(np.average(axes[chosen, -1] / axes[chosen, 0], weights=by_size)),
            "lengths": np.average(lengths[chosen], 0, by_size).tolist(),
            "neighbours": float(np.average(neighbours[chosen], weights=weights)),
            "boundary": float(meeting.faces[touching].sum() / seen),
            **_across(Boundaries(*(x[touching] for x in meeting)), grains.orientations is not None),
        }

    phases = [
        {"name": crystal.name, "symmetry": crystal.symmetry, "fraction": float(fraction)}
        | of(grains.phases == phase)
        | {"texture": None if grains.orientations is None else moments(grains, phase).tolist()}
        for phase, (crystal, fraction) in enumerate(
            zip(grains.crystals, grains.fractions, strict=True)
        )
        if fraction
    ]
    return of(np.ones(len(grains.phases), bool)) | {"phases": phases}


def _across(meeting: Boundaries, oriented: bool) -> dict[str, Any]:
    if not oriented:
        return {"misorientations": None, "twins": None}
    counts = histogram(meeting.degrees, meeting.faces)
    return {
        "misorientations": (counts / counts.sum() if counts.any() else np.zeros(BINS)).tolist(),
        "twins": float(meeting.faces[meeting.twins].sum() / max(meeting.faces.sum(), 1)),
    }
