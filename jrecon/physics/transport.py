"""`properties`: check a request, measure the geometry, and run the two solves."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from .._base.errors import InputError, check_choice, check_integer, format_shape, warn
from .._base.image import Image, checked_spacing, require_phases, select_values
from .._base.memory import host_memory, require_memory
from .._base.threads import fetched, submit
from ..descriptors import minkowski
from . import conduction, stokes
from .minres import Control, Convergence

_MILLIDARCY = 9.869233e-16
_BYTES_PER_PORE_VOXEL = {False: 400, True: 1400}


@dataclasses.dataclass(frozen=True)
class Properties:
    """What `jrecon.properties` found. Without a voxel size, lengths are in voxels.

    Attributes:
        axis: the direction of transport.
        porosity: the share of the voxels that are pore.
        connected_porosity: the share that are pore and joined, through faces, to both ends.
        specific_surface: the area of the voxel faces between pore and solid, per bulk volume.
        euler_number: of the pore space, with voxels joined through faces.
        formation_factor: the conductivity of the fluid over that of the sample; infinite if the
            pores do not percolate.
        tortuosity: the tortuosity factor, which is porosity times formation factor.
        permeability: in `length_unit` squared; None if it was not asked for.
        length_unit: "m" or "voxel".
        conduction, flow: how each solve ended; None if it was not run.
        note: why the sample does not conduct, if so.
    """

    axis: int
    porosity: float
    connected_porosity: float
    specific_surface: float
    euler_number: int
    formation_factor: float
    tortuosity: float
    permeability: float | None
    length_unit: str
    conduction: Convergence | None
    flow: Convergence | None
    note: str | None

    @property
    def permeability_m2(self) -> float | None:
        """None without a voxel size, unless it is zero."""
        return self.permeability if self.length_unit == "m" or self.permeability == 0 else None

    @property
    def permeability_md(self) -> float | None:
        return None if self.permeability_m2 is None else self.permeability_m2 / _MILLIDARCY

    @property
    def converged(self) -> bool:
        return all(solve.converged for solve in (self.conduction, self.flow) if solve)


def properties(
    image: Image | ArrayLike,
    *,
    pore: ArrayLike,
    axis: int = 0,
    spacing: float | Sequence[float] | None = None,
    permeability: bool = True,
    walls: str = "face",
    tolerance: float = 0.01,
    max_iterations: int = 500,
    progress: Callable[[float], object] | None = None,
) -> Properties:
    """Porosity, surface, Euler number, formation factor and permeability of a 2D or 3D image.

    The two faces normal to `axis` are held at fixed potentials or pressures. The other sides are
    sealed, and free-slip for flow. Pore walls insulate, and are no-slip.

    Args:
        image: a segmented image or array.
        pore: the pixel value of the pores, or a list of values.
        axis: the direction of transport, in array order.
        spacing: voxel size in metres, one or per axis. It overrides the image's.
        permeability: whether to solve for flow, which takes several times longer than the rest.
        walls: where the fluid comes to rest. "face", between pore and solid voxels, is accurate
            to second order. "centre", in the first solid voxel, widens every channel by a voxel,
            and is for comparing with solvers that do so.
        tolerance: stop once the flux is the same through every cross-section, and the residual
            is small, both to this share.
        max_iterations: of each solve. One that needs more is reported as not converged.
        progress: called now and then with an estimate of the share done.

    >>> slit = np.pad(np.ones((8, 20), int), [(0, 0), (10, 10)])
    >>> found = properties(slit, pore=1)
    >>> round(found.formation_factor, 3), round(found.permeability / (0.5 * 20**2 / 12), 2)
    (2.0, 1.0)
    """
    image = image if isinstance(image, Image) else Image.from_array(image)
    pores = _checked_pores(image, pore, axis)
    check_choice("walls", walls, stokes.WALLS)
    check_integer("max_iterations", max_iterations, 1)
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is a share between 0 and 1; got {tolerance!r}.")
    spacing = checked_spacing(spacing, image.ndim) or image.spacing
    axis %= image.ndim
    order = [axis, *(other for other in range(image.ndim) if other != axis)]
    sizes = np.array(spacing or np.ones(image.ndim))[order]
    pores = np.ascontiguousarray(pores.transpose(order))
    porosity = float(np.mean(pores))
    require_memory(
        int(pores.size * (30 + porosity * _BYTES_PER_PORE_VOXEL[bool(permeability)])),
        host_memory(),
        f"The solve on shape {format_shape(image.shape)}",
        "Crop the image, or leave out the permeability." if permeability else "Crop the image.",
    )
    connected, note = _percolating(pores, axis)
    factor, darcy = math.inf, 0.0 if permeability else None
    solves: list[Convergence | None] = [None, None]
    control = Control(tolerance, max_iterations, progress or (lambda share: None))
    # Much of each solve runs on one core: its assembly, and its compilation.
    with ThreadPoolExecutor(1) as pool:
        euler = submit(pool, lambda: round(float(fetched(minkowski(pores))[-1])))
        if note is None and permeability:
            quiet = control._replace(progress=lambda share: None)
            conducting = submit(pool, conduction.formation_factor, connected, sizes, quiet)
            darcy, solves[1] = stokes.permeability(connected, sizes, walls, control)
            factor, solves[0] = conducting.result()
        elif note is None:
            factor, solves[0] = conduction.formation_factor(connected, sizes, control)
    for name, solve in zip(("conduction", "flow"), solves, strict=True):
        if solve and not solve.converged:
            warn(
                f"The {name} solve did not converge: after {solve.iterations} iterations its error "
                f"is {solve.error:.2g}, not {tolerance:g}. Raise max_iterations or the tolerance."
            )
    faces = [np.count_nonzero(np.diff(pores, axis=normal)) for normal in range(pores.ndim)]
    return Properties(
        axis,
        porosity,
        float(np.mean(connected)),
        float(np.sum(faces / sizes)) / pores.size,
        euler.result(),
        factor,
        porosity * factor,
        darcy,
        "m" if spacing else "voxel",
        solves[0],
        solves[1],
        note,
    )


def _checked_pores(image: Image, pore: ArrayLike, axis: int) -> np.ndarray:
    require_phases(image)
    check_integer("axis", axis, -image.ndim)
    if axis >= image.ndim:
        raise InputError(f"A {image.ndim}D image has axes 0 to {image.ndim - 1}; got axis {axis}.")
    if image.mask is not None and not image.mask.all():
        raise InputError("Transport needs every voxel, and this image is masked. Crop it instead.")
    chosen = select_values(image, pore, "pore")
    if chosen.all():
        raise InputError(
            f"Some phase must be solid, but pore names all of {image.values.tolist()}."
        )
    return chosen[image.labels]


def _percolating(pores: np.ndarray, axis: int) -> tuple[np.ndarray, str | None]:
    """The pores that touch both ends of axis 0, and why there are none, if so."""
    clusters = np.empty(pores.shape, np.int32)
    ndimage.label(pores, output=clusters)
    at_inlet, at_outlet = np.zeros((2, clusters.max() + 1), bool)
    at_inlet[clusters[0]] = at_outlet[clusters[-1]] = True
    at_inlet[0] = False
    if np.any(at_inlet & at_outlet):
        return (at_inlet & at_outlet)[clusters], None
    depth = np.count_nonzero(at_inlet[clusters].reshape(len(pores), -1).any(1))
    return np.zeros_like(pores), (
        f"The pores do not percolate along axis {axis}: those open to the first face reach "
        f"{depth} of {len(pores)} layers. Voxels connect through faces only."
    )
