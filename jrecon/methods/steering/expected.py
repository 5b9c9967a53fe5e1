"""The transport that a reference leads one to expect of its samples."""

import math

import numpy as np

from ..._base.image import Image
from ..._base.threads import on_all_cores
from ..._targets.measurement import Reference, correlation_lengths
from ...physics.estimate import estimate
from ...physics.response import PROBES, middle, respond
from ...physics.sections import section
from ..problem import Problem, porosity_of
from .goals import Goal

_THICK = 6
"""In correlation lengths. A flat stack that is thinner is taken as slices."""
_MOST_SLICES = 8
"""Of a thin stack, evenly spread, that the estimate is made from."""
_MOST_VOXELS = 2**25
"""Of a stack, and of a volume, that are solved. More would change the goals little."""
_ARCHIE = 2.0, 3.5
"""The powers of porosity by which conductivity and permeability are carried to the sample's."""


def expected_goals(problem: Problem) -> tuple[Goal, ...]:
    """For a volume whose pore is named, and whose target has images and can be annealed."""
    target, reference = problem.target, problem.reference
    annealed = all(term.descriptor.incremental for term in target.terms)
    if not (problem.pores and reference and target.ndim == 3 and annealed):
        return ()
    sizes = np.array(target.spacing or (1, 1, 1))
    if volumes := [image for image in reference.images if _is_solvable(image)]:
        origin, values = "reference", np.mean([_solved(v, problem, sizes) for v in volumes], 0)
    else:
        origin, values = "estimate", _estimated(reference, problem, sizes)
    factors = [
        Goal("formation_factor", a, 1 / x, origin) for a, x in enumerate(values[0].tolist()) if x
    ]
    flows = [Goal("permeability", a, x, origin) for a, x in enumerate(values[1].tolist()) if x]
    return (*factors, *flows)


def _is_solvable(image: Image) -> bool:
    if image.ndim < 3 or not (image.mask is None or image.mask.all()) or min(image.shape) < 8:
        return False
    if 2 * min(image.shape) >= max(image.shape):
        return True
    part = Image(middle(image.labels, 2**22), image.values)
    return bool(min(image.shape) >= _THICK * correlation_lengths([part], 1 / math.e).min())


def _solved(image: Image, problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """Conductivities and permeabilities: shape (2, axes), and zero where there is no path."""
    pores = np.isin(middle(image.labels, _MOST_VOXELS), problem.pores)
    found = respond(pores, sizes, PROBES)
    carried = (porosity_of(problem) / max(pores.mean(), 1e-9)) ** np.array(_ARCHIE)[:, None]
    return found.values.reshape(2, 3) * carried


def _estimated(reference: Reference, problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """As `_solved`; all zero where no estimate holds."""
    if not np.allclose(sizes, sizes[0], rtol=1e-3, atol=0):
        return np.zeros((2, 3))
    planes = [plane for image in reference.images for plane in _planes(image)]
    sections = on_all_cores(lambda one: section(np.isin(one[0], problem.pores), one[1]), planes)
    found = estimate(sections, reference.orthogonal)
    if found is None:
        return np.zeros((2, 3))
    return np.array([found.conductivity, found.permeability * sizes[0] ** 2])


def _planes(image: Image) -> list[tuple[np.ndarray, np.ndarray | None]]:
    """The labels and the mask of a slice, or of some slices of a stack."""
    if image.ndim == 2:
        return [(image.labels, image.mask)]
    axis, side = int(np.argmin(image.shape)), min(image.shape)
    depths = np.unique(np.linspace(0, side - 1, _MOST_SLICES).round().astype(int))
    masks = [None if image.mask is None else image.mask.take(at, axis) for at in depths]
    return [(image.labels.take(at, axis), mask) for at, mask in zip(depths, masks, strict=True)]
