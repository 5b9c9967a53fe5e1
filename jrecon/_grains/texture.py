"""The orientations of a map, by volume and across its boundaries."""

from typing import NamedTuple

import numpy as np

from .crystal import are_twins, equal_axes, misorientation
from .grain_map import GrainMap
from .measures import boundaries
from .rotations import between, fourth_powers, from_bunge

BIN = 5
"""Degrees of misorientation in a class."""
BINS = 180 // BIN
_MOST_POINTS = 2**16


class Boundaries(NamedTuple):
    """The boundaries of a map, with an entry for each two grains that touch."""

    pairs: np.ndarray
    faces: np.ndarray
    degrees: np.ndarray
    """The misorientation of the two grains. It is NaN if either is unknown, or if their symmetries
    differ."""
    twins: np.ndarray


def boundaries_of(found: GrainMap) -> Boundaries:
    pairs, faces = boundaries(found.grains, found.periodic, found.spacing)
    degrees, twins = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    if found.orientations is not None:
        relative = between(*from_bunge(found.orientations)[pairs.T])
        first, second = found.phases[pairs.T]
        for phase, crystal in enumerate(found.crystals):
            alike = np.array([other.symmetry == crystal.symmetry for other in found.crystals])
            some, own = (first == phase) & alike[second], (first == phase) & (second == phase)
            degrees[some] = misorientation(relative[some], crystal)
            twins[own] = are_twins(relative[own], crystal)
    return Boundaries(pairs, faces, degrees, twins)


def histogram(degrees: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """The faces in each class of misorientation."""
    known = ~np.isnan(degrees)
    # An exact twin lies on the upper edge of its class, where rounding must not tip it over.
    classes = ((degrees[known] - 0.01) // BIN).astype(int).clip(0, BINS - 1)
    return np.bincount(classes, faces[known], BINS)


def weighted_turns(found: GrainMap, phase: int) -> tuple[np.ndarray, np.ndarray]:
    """A phase's orientations, with weights that add up to one: those of its points, if known."""
    assert found.orientations is not None
    own = found.phases == phase
    angles, weights = found.orientations[own], found.sizes[own]
    if found.measured is not None:
        points = found.measured[np.append(own, False)[found.grains]]
        points = points[~np.isnan(points[:, 0])]
        if len(points):
            angles = points[:: len(points) // _MOST_POINTS | 1].astype(float)
            weights = np.ones(len(angles))
    return from_bunge(angles), weights / weights.sum()


def moments(found: GrainMap, phase: int) -> np.ndarray:
    """The fourth moments of a phase's crystal axes, by volume: shape (3, 15)."""
    turns, weights = weighted_turns(found, phase)
    return equal_axes(found.crystals[phase]) @ np.tensordot(weights, fourth_powers(turns), 1)
