"""The transport that a material is likely to have, from slices of it.

It is a regression on real scans and on generated volumes. `experiments/calibration.py` fits it,
and scores it on materials that the fit did not see.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..descriptors.lags import PLANES
from .sections import Section

POROSITIES = 0.05, 0.5
"""Below, too few of the fitted materials percolate. Above, samples do as well without it."""
_MOST_STRETCH = 3.0
"""A material that is more anisotropic than this gets no estimate."""
_NEAR_BOUND = 0.9
"""An estimate stays below this share of what the bounds allow."""


class Calibration(NamedTuple):
    conduction: Sequence[float]
    """On `conduction_terms`, for the logarithm of the conductivity."""
    flow: Sequence[float]
    """On `flow_terms`, for the logarithm of permeability over conductivity and mobility."""
    anisotropy: Sequence[float]
    """On `stretches`, for what each axis adds to both."""


CALIBRATION = Calibration(
    conduction=(2.0433, -0.7481, 0.4355, -0.1012),
    flow=(0.0263, -0.1664, 0.2015),
    anisotropy=(0.2950,),
)


class Estimate(NamedTuple):
    """Along each axis of a volume of cubic voxels."""

    conductivity: np.ndarray
    permeability: np.ndarray
    """In square voxels."""


def estimate(
    sections: Sequence[Section | None], orthogonal: bool = False, fit: Calibration | None = None
) -> Estimate | None:
    """None for a material unlike any that were fitted.

    The volume is isotropic, unless the slices are `orthogonal`, in rounds of three.
    """
    known, fit = [one for one in sections if one is not None], fit or CALIBRATION
    if not known or (orthogonal and len(known) < len(sections)):
        return None
    mean, stretch = pooled(known), stretches(known) if orthogonal else np.zeros(3)
    if not POROSITIES[0] <= mean.porosity <= POROSITIES[1] or abs(stretch).max() > _MOST_STRETCH:
        return None
    bound = _NEAR_BOUND * 2 * mean.porosity / (3 - mean.porosity)
    conductivity = min(float(np.exp(conduction_terms(mean) @ fit.conduction)), bound)
    permeability = conductivity * mean.mobility * np.exp(flow_terms(mean, conductivity) @ fit.flow)
    shares = np.exp(fit.anisotropy[0] * stretch)
    shares = np.minimum(shares / shares.mean(), _NEAR_BOUND * mean.porosity / conductivity)
    return Estimate(conductivity * shares, permeability * shares)


def pooled(sections: Sequence[Section]) -> Section:
    """Each counts by its size. The narrow cuts of long pores say most about their mobility."""
    weights = [one.pixels for one in sections]
    mobility = 1 / np.average([1 / one.mobility for one in sections], 0, weights)
    return Section(*np.average(sections, 0, weights))._replace(mobility=mobility)


def conduction_terms(section: Section) -> np.ndarray:
    """Archie's law, and terms that grow as the pores near their threshold of percolation."""
    archie, tightness = np.log(section.porosity), (1 - section.porosity) ** 2 / section.porosity
    excess = (section.down + section.across) / 2
    return np.array([archie, tightness, tightness * excess, archie**2 * section.patchiness])


def flow_terms(section: Section, conductivity: float) -> np.ndarray:
    return np.array([1, np.log(section.chord), np.log(conductivity)])


def stretches(sections: Sequence[Section]) -> np.ndarray:
    """By how much orthogonal slices conduct better along each axis than across it."""
    found = np.zeros(3)
    for normal, axes in enumerate(PLANES):
        mean = pooled(sections[normal::3])
        found[list(axes)] += np.array([0.5, -0.5]) * (mean.down - mean.across)
    return found
