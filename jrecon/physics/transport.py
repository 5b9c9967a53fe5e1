"""`properties`: check a request, measure the geometry, and run the two solves."""

from __future__ import annotations

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError, check_axis, check_choice, check_integer, format_shape, warn
from .._base.image import Image, checked_spacing, pore_labels, require_phases, whole_image
from .._base.memory import host_memory, require_memory
from .._base.threads import fetched, on_all_cores
from .._base.units import MILLIDARCY
from ..descriptors import minkowski
from . import conduction, stokes
from .graphs import turned
from .minres import Control, Ending
from .percolation import blocked_note, spanning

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
    conduction: Ending | None
    flow: Ending | None
    note: str | None

    @property
    def permeability_m2(self) -> float | None:
        """None without a voxel size, unless it is zero."""
        return self.permeability if self.length_unit == "m" or self.permeability == 0 else None

    @property
    def permeability_md(self) -> float | None:
        return None if self.permeability_m2 is None else self.permeability_m2 / MILLIDARCY

    @property
    def converged(self) -> bool:
        return all(solve.converged for solve in (self.conduction, self.flow) if solve)


def properties(
    image: Image | ArrayLike | Iterable[Any],
    *,
    pore: ArrayLike,
    axis: int | Sequence[int] | str = 0,
    spacing: float | Sequence[float] | None = None,
    permeability: bool = True,
    walls: str = "face",
    tolerance: float = 0.01,
    max_iterations: int = 500,
    progress: Callable[[float], object] | None = None,
) -> Any:
    """Porosity, surface, Euler number, formation factor and permeability of a 2D or 3D image.

    The two faces normal to `axis` are held at fixed potentials or pressures. The other sides are
    sealed, and free-slip for flow. Pore walls insulate, and are no-slip.

    It returns `Properties`. Several axes give a list of them, and several samples a list of what
    each gives.

    Args:
        image: a segmented image or array. Several samples are a `Result`, an iterator, or a list
            of volumes; a list of slices is one volume.
        pore: the pixel value of the pores, or a list of values.
        axis: the direction of transport, in array order; or a list of them, or "all".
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
    check_choice("walls", walls, stokes.WALLS)
    check_integer("max_iterations", max_iterations, 1)
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance is a share between 0 and 1; got {tolerance!r}.")
    report, several, found = progress or (lambda share: None), _several(image), []
    for done, one in enumerate([image] if several is None else several):
        sample = whole_image(one, "Transport")
        pores, axes = _checked_pores(sample, pore), checked_axes(axis, sample.ndim)
        count = len(several) if isinstance(several, list) else done + 1
        control = Control(
            tolerance, max_iterations, lambda x, n=done, of=count: report((n + x) / of)
        )
        sizes = checked_spacing(spacing, sample.ndim) or sample.spacing
        each = _solved(pores, axes, sizes, walls if permeability else None, control)
        found.append(each if isinstance(axis, str) or np.ndim(axis) else each[0])
    return found[0] if several is None else found


def _several(given: Any) -> Iterable[Any] | None:
    """The samples, unless this is one image."""
    if hasattr(given, "samples"):
        return [given.image(index) for index in range(len(given.samples))]
    if isinstance(given, Iterator):
        return (one for item in given for one in _several(item) or [item])
    listed = isinstance(given, list | tuple) or getattr(given, "ndim", 0) == 4
    shapes = [one.shape if hasattr(one, "shape") else () for one in given] if listed else []
    volumes = shapes and all(len(shape) == 3 and 1 not in shape for shape in shapes)
    return list(given) if volumes and (len(shapes) > 1 or isinstance(given[0], Image)) else None


def checked_axes(axis: Any, ndim: int) -> list[int]:
    if isinstance(axis, str):
        check_choice("An axis that is no number", axis, ["all"])
        return list(range(ndim))
    axes = list(axis) if np.ndim(axis) else [axis]
    for one in axes or [axis]:
        check_axis(one, ndim)
    return [int(one) % ndim for one in axes]


def _checked_pores(image: Image, pore: ArrayLike) -> np.ndarray:
    require_phases(image)
    return np.isin(np.arange(len(image.values)), pore_labels(image.values, pore))[image.labels]


def _solved(
    pores: np.ndarray,
    axes: list[int],
    spacing: tuple[float, ...] | None,
    walls: str | None,
    control: Control,
) -> list[Properties]:
    """Without `walls`, no flow is solved for."""
    porosity, sizes = float(np.mean(pores)), np.array(spacing or np.ones(pores.ndim))
    needed = int(pores.size * (30 + porosity * _BYTES_PER_PORE_VOXEL[bool(walls)]))
    advice = "Crop the image, or leave out the permeability." if walls else "Crop the image."
    require_memory(needed, host_memory(), f"The solve on shape {format_shape(pores.shape)}", advice)
    connected = dict(zip(axes, spanning(pores, axes), strict=True))
    open_ = [axis for axis, some in connected.items() if some.any()]
    jobs = [(flow, axis) for flow in ([True, False] if walls else [False]) for axis in open_]
    shares = dict.fromkeys(jobs[: len(open_)], 0.0)

    def solve(job: tuple[bool, int]) -> tuple[float, Ending]:
        def progress(share: float) -> None:
            if job in shares:
                shares[job] = share
                control.progress(sum(shares.values()) / len(shares))

        (flow, axis), own = job, control._replace(progress=progress)
        along = turned(connected[axis], sizes, axis)
        if flow and walls:
            return stokes.permeability(*along, walls, own)
        return conduction.formation_factor(*along, own)

    work = [*(functools.partial(solve, job) for job in jobs), lambda: fetched(minkowski(pores))[-1]]
    side_by_side = needed * max(len(open_), 1) < host_memory()
    *ends, euler = on_all_cores(operator.call, work) if side_by_side else [one() for one in work]
    solves: dict[tuple[bool, int], Any] = dict(zip(jobs, ends, strict=True))
    for (flow, _), (_, ending) in solves.items():
        _check_convergence("flow" if flow else "conduction", ending, control.tolerance)
    faces = [np.count_nonzero(np.diff(pores, axis=normal)) for normal in range(pores.ndim)]
    found = []
    for axis in axes:
        factor, conducted = solves.get((False, axis), (math.inf, None))
        darcy, flowed = solves.get((True, axis), (0.0 if walls else None, None))
        found.append(
            Properties(
                axis,
                porosity,
                float(np.mean(connected[axis])),
                float(np.sum(faces / sizes)) / pores.size,
                round(float(euler)),
                factor,
                porosity * factor,
                darcy,
                "m" if spacing else "voxel",
                conducted,
                flowed,
                None if axis in open_ else blocked_note(pores, axis),
            )
        )
    return found


def _check_convergence(name: str, ending: Ending, tolerance: float) -> None:
    if not ending.converged:
        warn(
            f"The {name} solve did not converge: after {ending.iterations} iterations its error "
            f"is {ending.error:.2g}, not {tolerance:g}. Raise max_iterations or the tolerance."
        )
