"""What a method is: settings that build a sampler for a target and a shape."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError, format_shape, output_shape
from .._base.image import Image, Images, as_images, pore_labels
from .._base.memory import device_memory, require_memory
from .._base.tracing import eagerly, is_traced
from .._targets.measurement import default_max_lag
from .._targets.slices import check_representative
from .._targets.target import Target, on_host
from ..descriptors import TwoPoint, lags
from ..descriptors.function import Descriptor
from .conditioning import check_room, checked_fixed, checked_start
from .matching.chain import MatchingChain
from .matching.goals import Goal
from .matching.measured import Match, checked_goals
from .problem import Problem
from .samplers import AbstractSampler
from .stages import Stages, in_turn
from .starts import GivenStart


class AbstractMethod(eqx.Module):
    """Settings of a way to reconstruct. A subclass needs only `make_sampler`.

    Its fields are the settings, and its class variables say what it can do.

    Attributes:
        name: for messages. The default is the name of the class.
        takes_start: whether its sampler refines the labels that it is handed. It can then follow
            another method in a `Pipeline`, and run at each level of `Hierarchical`.
        takes_fixed: whether its samples keep the problem's fixed voxels, as `Problem.round` does.
    """

    name: ClassVar[str]
    takes_start: ClassVar[bool] = False
    takes_fixed: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not hasattr(cls, "name"):
            cls.name = cls.__name__

    @abc.abstractmethod
    def make_sampler(self, problem: Problem) -> AbstractSampler:
        """Do the work that all samples share, on the host, and return their sampler.

        It raises `InputError` if the problem does not suit the method. A hierarchy calls it once
        for each level.

        Args:
            problem: the target, the shape and the fixed voxels, all checked.
        """

    def build(
        self,
        target: Target | Images,
        shape: Sequence[int] | None = None,
        *,
        periodic: bool = True,
        start: Start = None,
        fixed: Fixed = None,
        pore: ArrayLike | None = None,
        match: Match = None,
    ) -> Any:
        """A sampler: a pytree whose `sample(key)` is a pure function, for `jit` and `vmap`.

        If the method iterates, this is an `AbstractChain`, with `init` and `step` too. Sample i of
        `jrecon.reconstruct` is `sample(jax.random.fold_in(key, i))`.

        Args:
            target: a `Target`, or images on which the method measures its default descriptors.
                `Annealing` and `Gradient` take a traced one too.
            shape: sides in array order; by default the reference's. A 2D target with a 3D shape
                is taken as isotropic.
            periodic: whether samples wrap round at their borders.
            start: labels that every sample begins from, or a method that makes each its own.
            fixed: hard data: the label of each voxel that must not change, and -1 elsewhere.
            pore, match: as for `jrecon.reconstruct`. A sampler that they steer cannot be traced.
        """
        try:
            with eagerly(self, target, start):
                problem, begin = pose(self, target, shape, periodic, start, fixed, pore)
                return assemble(self, problem, begin, checked_goals(match, problem))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            if not is_traced(self, target, start, fixed):
                raise
            raise InputError(
                f"The {self.name} method does this part of its work on the host, where nothing can "
                "be traced. Build a sampler for each target outside jit and vmap, and stack the "
                "samplers. A traced start image goes to `init` or `sample`."
            ) from error

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> Sequence[Descriptor]:
        """What to measure on a reference image if the user does not say. The default is S2.

        Args:
            max_lag: a lag that spans the correlation and fits the images: one number, or one per
                axis where their sides differ much.
        """
        # Matched along the axes alone, S2 leaves streaks along the diagonals.
        diagonal = max(round(lags.shortest(max_lag) / 2**0.5), 1)
        return [TwoPoint(max_lag), TwoPoint(diagonal, directions="diagonals")]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        """About how many bytes one sample needs while it is being made. Batches are sized by it.

        Args:
            shape: the sides of a sample.
            phases: their number. The default allows eight floats for each, at every voxel.
        """
        return math.prod(shape) * 32 * phases

    def _splits(self) -> bool:
        """Whether devices can share one of its samples, in slabs."""
        return False

    def _shape_terms(
        self, images: Sequence[Image], shape: tuple[int, ...], max_lag: int
    ) -> list[tuple[Any, float]]:
        """What it matches besides, with its weight, where the user chose neither."""
        return []

    def _goals(self, problem: Problem) -> tuple[Goal, ...]:
        """The transport that it steers to where the user asks for none."""
        return ()

    def check_inputs(self, started: bool, fixed: bool) -> None:
        """Raise `InputError` if the method cannot use what it is given.

        Args:
            started: whether there is a start image.
            fixed: whether there are fixed voxels.
        """
        if started and not self.takes_start:
            raise InputError(f"The {self.name} method takes no start image. Use annealing.")
        if fixed and not self.takes_fixed:
            raise InputError(f"The {self.name} method takes no fixed voxels. Use annealing.")


Start = Image | ArrayLike | AbstractMethod | None
Fixed = Image | ArrayLike | None


def pose(
    method: AbstractMethod,
    reference: Target | Images,
    shape: Sequence[int] | None,
    periodic: bool,
    start: Start,
    fixed: Fixed,
    pore: ArrayLike | None,
) -> tuple[Problem, np.ndarray | AbstractMethod | None]:
    """Check what the user gave, and measure it. Returns the problem and its start."""
    method.check_inputs(start is not None, fixed is not None)
    source = on_host(reference) if isinstance(reference, Target) else as_images(reference)
    first = source if isinstance(source, Target) else source[0]
    shape = output_shape(shape, first.shape, first.ndim)
    phases = len(source.fractions if isinstance(source, Target) else source[0].values)
    pores = () if pore is None else pore_labels(first.values, pore)
    for each in (method, start):
        if isinstance(each, AbstractMethod):
            require_room(each, shape, phases)
    if not isinstance(source, Target):
        chosen = method.default_descriptors(default_max_lag(source, shape))
        chosen, weights = with_shape_terms(method, chosen, source, shape)
        source = Target.measure(source, chosen, weights=weights)
    target = source.to_3d() if len(shape) == 3 else source
    pins = None if fixed is None else checked_fixed(fixed, target, shape)
    problem = Problem(
        target, shape, periodic=periodic, fixed=pins, started=start is not None, pores=pores
    )
    if start is None or isinstance(start, AbstractMethod):
        check_room(problem)
    else:
        start = checked_start(start, problem)
    if target.source is not None and not target.source.periodic:
        check_representative(target.source.images)
    return problem, start


def with_shape_terms(
    method: AbstractMethod,
    defaults: Sequence[Descriptor],
    images: Sequence[Image],
    shape: tuple[int, ...],
) -> tuple[list[Descriptor], list[float]]:
    """A method's default descriptors with any that it adds for these images, and the weights."""
    lag = min(
        (lags.shortest(one.max_lag) for one in defaults if isinstance(one, TwoPoint)), default=0
    )
    terms = [*((one, 1.0) for one in defaults), *method._shape_terms(images, shape, lag)]
    return [one for one, _ in terms], [weight for _, weight in terms]


def assemble(
    method: AbstractMethod,
    problem: Problem,
    start: np.ndarray | AbstractMethod | None,
    goals: tuple[Goal, ...],
) -> Stages:
    """The start, the method, and any steering to the `goals` or to the method's own."""
    goals = goals or method._goals(problem)
    steering = [MatchingChain(problem, goals)] if goals else []
    sampler = in_turn(problem, method.make_sampler(problem), *steering)
    if isinstance(start, AbstractMethod):
        return in_turn(problem, start.make_sampler(problem.replace(started=False)), sampler)
    return (
        in_turn(problem, sampler) if start is None else in_turn(problem, GivenStart(start), sampler)
    )


def require_room(method: AbstractMethod, shape: tuple[int, ...], phases: int) -> None:
    """Refuse a shape that cannot be made."""
    what = f"A sample of shape {format_shape(shape)}"
    sharing = jax.device_count() if method._splits() else 1
    # The devices of a CPU share one memory.
    sharing = min(sharing, jax.process_count()) if jax.default_backend() == "cpu" else sharing
    needed = method.memory(shape, phases) // sharing
    require_memory(needed, device_memory(), what, "Use a smaller shape.")
    if math.prod(shape) >= 2**31:
        raise InputError(f"{what} is too large: the limit is 2**31 voxels. Use a smaller shape.")
