"""The settings of a packing, and its sampler."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._base.compiling import Kernel
from ..._base.errors import InputError, check_choice, checked_shape, format_shape, warn
from ..._base.image import select_values
from ..._base.tracing import plain_number
from ..._targets.target import Target
from ..._targets.terms import Term
from ...descriptors import TwoPoint, VolumeFraction
from ..base import AbstractMethod, Fixed
from ..bodies.dice import Dice
from ..bodies.settings import as_numbers, check_range, voxel_sides
from ..bodies.sizes import check_count
from ..problem import AbstractProblem, Problem, cuts_of
from ..samplers import AbstractSampler, AbstractStart
from ..samples import Sample
from . import splitting, stated
from .fit import Fitted, fit_to
from .pack import Filling, Pack
from .placing import placed, size_for_s2

KINDS = ("sphere", "ellipsoid", "angular", "fibre")
_FEWEST = 8


class Particles(AbstractMethod):
    """A method that packs spheres, ellipsoids, angular grains or fibres, by pushing them apart.

    From an image, it tells the touching particles apart, and finds their kind and their sizes by
    trial, until the packing's sections look alike. With a `diameter`, it packs what is stated
    instead, and the reference may be None. Particles then have the label 1. Fractions are exact.

    Args:
        kind: One of "sphere", "ellipsoid", "angular" and "fibre". By default the image decides.
            Without an image they are spheres, or ellipsoids if there is an `aspect`.
        phase: The pixel value of the particles. The default is the phase that looks most like
            particles.
        fraction: The fraction of the particles, if there is no reference.
        diameter: The median diameter in voxels, of the sphere with a particle's volume or of a
            fibre.
        spread: The deviation of the diameter's logarithm. The default is 0.
        aspect: A particle's length along its own axis, over its width. Below 1 it is a platelet. A
            fibre with none has no ends.
        directions: How freely that axis points along each axis of the array. (1, 0, 0) is along z,
            (0, 1, 1) is anywhere in the plane, and (3, 1, 1) leans to z. By default it is random.
        gap: The least distance between particles, in voxels. At 0 they may touch. By default no two
            share a face of a voxel; in a dense packing, that flattens them where they meet.
        voxel: The sides of a voxel in any unit, as in (3, 1, 1), if it is no cube and no reference
            gives them. Stated lengths count in cubes of a voxel's volume.
        numbers: Whether each sample has a table `numbers`, of its own shape, in which each particle
            has a number from 1, and all else is 0.
    """

    name: ClassVar[str] = "particles"
    kind: str | None = eqx.field(default=None, static=True)
    phase: tuple[float, ...] | None = eqx.field(default=None, kw_only=True, converter=as_numbers)
    fraction: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    diameter: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    spread: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    aspect: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    directions: tuple[float, ...] | None = eqx.field(
        default=None, kw_only=True, converter=as_numbers
    )
    gap: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    voxel: tuple[float, ...] | None = eqx.field(default=None, kw_only=True, converter=as_numbers)
    numbers: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.kind is not None:
            check_choice("kind", self.kind, KINDS)
        check_range("fraction", self.fraction, 1e-6, 0.99)
        check_range("diameter", self.diameter, 1.5, 1e5)
        check_range("spread", self.spread, 0, 1)
        check_range("aspect", self.aspect, *((1, 1000) if self.kind == "fibre" else (0.05, 20)))
        check_range("gap", self.gap, 0, 1e5)
        if self.kind == "sphere" and self.aspect not in (None, 1):
            raise InputError("A sphere has no aspect. Leave that out, or choose another kind.")
        if self.directions and not (
            min(self.directions) >= 0 and 0 < max(self.directions) < np.inf
        ):
            raise InputError(f"directions are at least 0, and not all 0; got {self.directions}.")
        shaping = self.spread, self.aspect, self.directions, self.voxel
        if not self.diameter and any(setting is not None for setting in shaping):
            raise InputError(
                "spread, aspect, directions and voxel go with a diameter. Give that too, or leave "
                "them all to be fitted to an image."
            )

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (36 + 12 * (phases > 2))

    def make_problem(
        self,
        reference: Any,
        shape: Sequence[int] | None,
        *,
        periodic: bool = True,
        fixed: Fixed = None,
        pore: ArrayLike | None = None,
    ) -> AbstractProblem:
        if reference is None:
            reference = self._stated_target(shape)
        elif self.fraction is not None:
            raise InputError("The reference gives the particles' fraction. Leave that setting out.")
        return super().make_problem(reference, shape, periodic=periodic, fixed=fixed, pore=pore)

    def _stated_target(self, shape: Sequence[int] | None) -> Target:
        if shape is None or not (self.fraction and self.diameter):
            raise InputError(
                "Without an image, give a shape, and the particles' fraction and diameter."
            )
        shares, ndim = [1 - self.fraction, self.fraction], len(checked_shape(shape))
        return Target.from_values([VolumeFraction()], [shares], fractions=shares, ndim=ndim)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        shape, fractions, phase = problem.shape, problem.target.fractions, self._phase_in(problem)
        order = [phase, *(n for n in np.argsort(fractions).tolist() if n != phase)]
        voxel = voxel_sides(self.voxel or problem.target.spacing, len(shape))
        fitted = self._fitted(problem, order, voxel)
        species = fitted.species._replace(fraction=float(fractions[phase]))
        endless = [] if fitted.along is None else [fitted.along]
        steps = np.delete(voxel, endless)
        longest = 2 * species.radii.max() * species.sizes.diameters().max()
        # A sample that does not wrap round is cut from a larger box.
        box = steps * np.delete(shape, endless) + (0.0 if problem.periodic else longest)
        check_count(count := species.number_in(box.prod()), "particles", shape)
        if self.diameter:
            stated.check_fit(species, box, shape)
            species = stated.with_a_gap(species, self.gap, box, steps)
        elif self.gap is not None:
            species = species._replace(gap=self.gap, parting=None)
        if count < _FEWEST and not self.diameter:
            warn(
                f"A sample of {format_shape(shape)} holds only about {max(count, 1):.0f} "
                "particles, which cannot show their sizes. Use a larger shape."
            )
        blobs = (np.asarray(one, "f4") for one in (fitted.widths[:, None] / voxel, fitted.coatings))
        filling = Filling(cuts_of(problem, order), *blobs)
        moved = len(shape) == problem.phases == 2
        terms = tuple(
            x for x in problem.target.terms if moved and isinstance(x.descriptor, TwoPoint)
        )
        pack = Pack.of(species, box, max(round(count), 1), steps=steps)
        rest = shape, problem.periodic
        if terms and problem.reference and not self.diameter and count >= _FEWEST:
            trial = ParticleSampler(pack, filling, (), *rest, fitted.along, False)
            made = np.asarray(_trial.once_on(math.prod(shape))(trial, jax.random.key(0)))
            scale = size_for_s2(made, problem, species.sizes.typical(2))
            species = species._replace(sizes=species.sizes.times(scale))
            pack = Pack.of(species, box, round(species.number_in(box.prod())), steps=steps)
        return ParticleSampler(pack, filling, terms, *rest, fitted.along, self.numbers)

    def _phase_in(self, problem: Problem) -> int:
        values = problem.target.values
        if self.phase is not None:
            chosen = select_values(values, self.phase, "The particles' phase")
            if chosen.sum() > 1:
                raise InputError(f"The particles are of one phase; got {self.phase}.")
            return int(chosen.argmax())
        if problem.reference is None:
            return len(values) - 1
        phase, judged = splitting.likeliest(problem.reference.images)
        warn(
            f"The particles are taken to have the value {values[phase].tolist()}"
            + ", though no phase plainly shows separate ones" * (not judged.plain)
            + ". To name another, give --phase (phase=)."
        )
        return phase

    def _fitted(self, problem: Problem, order: list[int], voxel: np.ndarray) -> Fitted:
        ndim, reference = len(problem.shape), problem.reference
        if self.diameter:
            settings = self.kind, self.diameter, self.spread or 0, self.aspect, self.directions
            others = np.full(len(order) - 2, self.diameter / 4), np.zeros(len(order) - 2)
            return Fitted(*stated.species_of(*settings, ndim), *others)
        if reference is None:
            raise InputError(
                "Particles are fitted to images, and this target has none. Give those, or state "
                "the particles' diameter."
            )
        return fit_to(reference.images, order, self.kind, voxel, reference.orthogonal)


class ParticleSampler(AbstractStart):
    pack: Pack
    filling: Filling
    terms: tuple[Term, ...]
    """The target's terms of S2, if the particles are moved to match it."""
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    along: int | None = eqx.field(static=True)
    """The axis of fibres that have no ends. Only their sections are packed."""
    numbers: bool = eqx.field(static=True)

    def _can_share(self, devices: int) -> bool:
        return False

    def sample(self, key: Array, labels: Array | None = None) -> Any:
        dice, pack = Dice.of(key), self.pack
        sides = tuple(side for axis, side in enumerate(self.shape) if axis != self.along)
        bodies, phase = (
            pack.arranged(dice, stated.ROUNDS)[0],
            jnp.asarray(self.filling.cuts.order)[0],
        )
        if self.terms:
            bodies = placed(dice.to("moves"), pack, bodies, self.terms, phase, sides, self.periodic)
        painted = pack.painted(bodies, pack.voxels, sides)
        if self.along is not None:
            lifted = jax.tree.map(lambda x: jnp.expand_dims(x, self.along), painted)  # pyright: ignore
            painted = jax.tree.map(lambda x: jnp.broadcast_to(x, self.shape), lifted)
        made = self.filling.labels(dice, painted, pack.parting)
        if not self.numbers:
            return made
        return Sample(made, {"numbers": jnp.where(made == phase, painted.numbers + 1, 0)})


@Kernel
def _trial(sampler: ParticleSampler, key: Array) -> Array:
    return sampler.sample(key)
