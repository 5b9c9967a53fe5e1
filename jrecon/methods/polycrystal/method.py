"""The settings of a polycrystal."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ..._base.errors import InputError, check_integer, format_shape, output_shape, warn
from ..._base.tracing import plain_number
from ..._grains.crystal import Crystal
from ..base import AbstractMethod, Fixed, require_room
from ..bodies.settings import as_numbers, check_range, voxel_sides
from ..bodies.sizes import Sizes, check_count
from ..samplers import AbstractSampler
from .cells import Cells, Population
from .fit import Fit, fit_to
from .orienting import Orienting
from .problem import GrainProblem, GrainTarget, checked_maps
from .sampler import PolycrystalSampler
from .twins import Twinning

_SPREAD = 0.35
"""The default spread of the sizes, which is about that of an annealed metal."""
_FEWEST_GRAINS, _FEWEST_SEEN = 30, 30


class Polycrystal(AbstractMethod):
    """A method that makes grains with the sizes, shapes, texture, misorientations and twins of a
    `GrainMap`.

    It finds the grains in 3D by trial, until their sections look like the map. With None as the
    reference, it makes grains of stated sizes and no texture. A setting that is given always wins
    over the map's own. Every grain is one piece. `Result.image` gives a sample as a `GrainMap`.

    Args:
        diameter: The median diameter, in voxels, of the spheres or disks with the grains' sizes.
            Twins divide those grains further. The voxel size stays the map's step.
        grains: The number of grains, in place of a diameter. With a map, the voxel size then
            follows from it.
        spread: The deviation of the diameter's logarithm. Without a map it is 0.35.
        aspect: How long grains are along each axis, as in (1, 1, 3); one number is for the last.
        symmetry: The Laue class of the crystals, as for `Crystal`, where no map gives it.
        voxel: The sides of the sample's voxels in any unit, as in (3, 1, 1), if they are no cubes.
            The last is the map's step. A `diameter` counts in cubes of a voxel's volume.
        orthogonal: Whether the reference is three maps, of (y, x), (z, x) and (z, y). The texture
            is then that of the first.
    """

    name: ClassVar[str] = "polycrystal"
    diameter: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    grains: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    spread: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    aspect: tuple[float, ...] | None = eqx.field(default=None, kw_only=True, converter=as_numbers)
    symmetry: str | None = eqx.field(default=None, static=True, kw_only=True)
    voxel: tuple[float, ...] | None = eqx.field(default=None, kw_only=True, converter=as_numbers)
    orthogonal: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_range("diameter", self.diameter, 2, 1e5)
        check_range("spread", self.spread, 0, 1)
        for ratio in self.aspect or ():
            check_range("aspect", ratio, 1 / 30, 30)
        if self.grains is not None:
            check_integer("grains", self.grains, 1)
        if self.grains and self.diameter:
            raise InputError("Give the grains' diameter or their number, and not both.")
        Crystal(symmetry=self.symmetry or "m-3m")

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * 60

    def make_problem(
        self,
        reference: Any,
        shape: Sequence[int] | None,
        *,
        periodic: bool = True,
        fixed: Fixed = None,
        pore: ArrayLike | None = None,
    ) -> GrainProblem:
        if fixed is not None or pore is not None:
            raise InputError("A polycrystal takes no fixed voxels and no pore. Leave them out.")
        maps = [] if reference is None else checked_maps(reference, self.orthogonal)
        if not maps and not (shape and (self.diameter or self.grains)):
            raise InputError("Without a map, give a shape, and the grains' diameter or number.")
        natural = maps[0].shape if maps else None
        natural = (maps[1].shape[0], *maps[0].shape) if maps and self.orthogonal else natural
        shape = output_shape(shape, natural, len(natural or ()))
        require_room(self, shape, 1)
        stretch = self._stretch(len(shape))
        step = next((one.spacing for one in maps if one.spacing), None)
        pixel, voxel = self._sides(step, len(shape))
        crystals = maps[0].crystals if maps else (Crystal(),)
        if self.symmetry and any(one.orientations is not None for one in maps):
            raise InputError("The map gives its phases' symmetry. Leave that setting out.")
        if self.symmetry:
            crystals = tuple(Crystal(one.name, self.symmetry) for one in crystals)
        fit = Fit([Population(1.0, Sizes(1.0, _SPREAD), np.zeros((len(shape),) * 2), 0.0)], 0.0)
        if maps:
            _note_maps(maps)
            fit = fit_to(maps, self.orthogonal, len(shape))
        populations = [
            one._replace(
                sizes=one.sizes if self.spread is None else Sizes(one.sizes.median, self.spread),
                stretch=one.stretch if stretch is None else stretch,
            )
            for one in fit.populations
        ]
        scale = as_fitted = float(np.prod(pixel / voxel) ** (1 / len(shape)))
        count = sum(one.number_in(math.prod(shape)) for one in populations)
        if self.diameter:
            scale = self.diameter / sum(one.fraction * one.sizes.median for one in populations)
        elif self.grains:
            scale = (count / self.grains) ** (1 / len(shape))
        _check_count(count / scale ** len(shape), shape, bool(self.grains))
        populations = tuple(one._replace(sizes=one.sizes.times(scale)) for one in populations)
        # A number of grains keeps their true size, and so changes that of a voxel.
        spacing = step and tuple((voxel * (as_fitted / scale if self.grains else 1)).tolist())
        grid = as_fitted * voxel / pixel, pixel / pixel.max()
        target = GrainTarget(crystals, populations, fit.roughness, *grid, spacing, periodic)
        options = {"periodic": periodic, "reference": tuple(maps), "orthogonal": self.orthogonal}
        return GrainProblem(target, shape, **options)

    def _sides(self, step: tuple[float, ...] | None, ndim: int) -> tuple[np.ndarray, np.ndarray]:
        """The sides of the voxels in which the map is fitted, and those of the sample's.

        Where no map shows the depth, it is fitted in steps as long as those along x.
        """
        pixel = np.array((step[-1], *step)[-ndim:] if step else [1.0] * ndim)
        if self.voxel is None:
            return pixel, pixel
        sides = voxel_sides(self.voxel, ndim)
        return pixel, sides / sides[-1] * pixel[-1]

    def _stretch(self, ndim: int) -> np.ndarray | None:
        if self.aspect is None:
            return None
        if len(self.aspect) not in (1, ndim):
            raise InputError(
                f"aspect is one number, or one for each of {ndim} axes; got {self.aspect}."
            )
        logarithms = np.log((*[1.0] * ndim, *self.aspect)[-ndim:])
        return np.diag(logarithms - logarithms.mean())

    def make_sampler(self, problem: Any) -> AbstractSampler:
        if not isinstance(problem, GrainProblem):
            raise InputError(
                "The polycrystal method works alone, on maps of grains or stated sizes."
            )
        target, shape, maps = problem.target, problem.shape, problem.reference
        populations = target.populations
        # A sample that does not wrap round is cut from a larger box.
        margin = 0 if problem.periodic else max(one.typical for one in populations if one.fraction)
        box = target.steps * shape + 1.5 * margin
        counts = [
            max(round(one.number_in(box.prod())), int(one.fraction > 0)) for one in populations
        ]
        cells = Cells.of(populations, target.roughness, box, counts)
        return PolycrystalSampler(
            cells,
            Twinning.of(populations, cells, any(one.twins for one in populations)),
            Orienting.of(target.crystals, maps, 1 if problem.orthogonal else len(maps)),
            target.steps.astype("f4"),
            target.units.astype("f4"),
            shape,
            problem.periodic,
            cells.tile(len(shape), target.steps.max()),
            target.roughness > 0,
        )


def _note_maps(maps: Sequence[Any]) -> None:
    if all(one.orientations is None for one in maps):
        warn(
            "The map has no orientations, so the grains get random ones, with no texture or twins."
        )
    sizes = np.concatenate([one.sizes for one in maps])
    if (counted := sizes.sum() ** 2 / np.sum(sizes.astype(float) ** 2)) < _FEWEST_SEEN / 3:
        warn(
            f"A few large grains cover most of the map: it is worth about {counted:.0f} of equal "
            "size. Their sizes and texture say little of the material. Give a larger map."
        )


def _check_count(count: float, shape: tuple[int, ...], asked: bool) -> None:
    check_count(count, "grains", shape)
    if count < _FEWEST_GRAINS and not asked:
        warn(
            f"A sample of {format_shape(shape)} holds only about {max(count, 1):.0f} grains, which "
            "cannot show their sizes or texture. Use a larger shape, or give their number with "
            "--grains (grains=)."
        )
