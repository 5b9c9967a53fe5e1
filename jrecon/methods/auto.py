"""The default method: a recipe made of the others."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import numpy as np

from .._base.errors import InputError, check_non_negative
from .._base.image import Image
from .._base.tracing import plain_number
from .._targets.measurement import correlation_lengths, pooled_fractions, shortest_sides
from .._targets.scales import shortest_side
from ..descriptors import ChordLength, Patterns, TwoPoint, lags
from ..descriptors.base import AbstractDescriptor
from ..descriptors.gradients import why_no_gradient
from ..descriptors.phases import rarer_phases
from ..schedules import geometric
from .annealing.building import default_steps, proposals_per_step
from .annealing.method import Annealing
from .base import AbstractMethod
from .gaussian import Gaussian
from .gaussian.model import usable_terms
from .gradient.method import STEPS, Gradient
from .grains import Grains
from .grains.fit import fit_packing, usable_term
from .hierarchical import coarse_to_fine
from .lamellae import Lamellae, period_of
from .matching.expected import expected_goals
from .matching.goals import Goal
from .pipeline import Pipeline
from .problem import Problem
from .samplers import AbstractSampler
from .stages import in_turn

_PROPOSALS = 600_000
_FEWEST_STEPS = 4
_MOST_STEPS = 40
_MOST_COARSE_STEPS = 20
_COOLING_RANGE = 1e-2
_COARSEST_LENGTH = 1.4
"""The correlation length, in voxels, below which a coarser level would show only noise."""
_COARSEST_SIDE = 16
_POOR_GRAINS = 0.1
"""The misfit of a packing from which layers make the better start."""
_CHORD_WEIGHTS = 12, 8
_SHORTEST_CHORD, _LONGEST_CHORD = 4, 64
_EVEN = 0.5
"""The deviation of chords over their mean: 0.3 for equal disks, and about 1 in a rock."""


class Auto(AbstractMethod):
    """Fitted grains, annealed from coarse to fine against S2 and patterns.

    That needs a target measured on images, with patterns among its descriptors, as by default.
    Any other is annealed on one level, from a Gaussian sample if it has S2. A target that
    annealing would have to recompute at every flip is matched by gradients, if it has them.

    Where the pore is named, a volume is then steered to the transport that its reference has or,
    from slices, is estimated to have.

    Args:
        effort: a factor on the number of steps, and so roughly on the time.
    """

    name: ClassVar[str] = "auto"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True
    effort: float = eqx.field(default=1.0, kw_only=True, converter=plain_number)

    def __check_init__(self) -> None:
        check_non_negative("effort", self.effort)
        if not 0 < self.effort <= 1000:
            raise InputError(f"effort must be above 0 and at most 1000; got {self.effort!r}.")

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> list[AbstractDescriptor]:
        patterns = [Patterns((1, 2, 4)), Patterns((1, 2), directions="diagonals")]
        fitting = [one.within(max_lag) for one in patterns if one.span(1) <= lags.shortest(max_lag)]
        return [TwoPoint(max_lag), *fitting]

    def _shape_terms(
        self, images: Sequence[Image], shape: tuple[int, ...], max_lag: int
    ) -> list[tuple[AbstractDescriptor, float]]:
        """Chords keep particles of one size round in 2D.

        They break thin walls, and were not seen to help other materials, or volumes.
        """
        longest = min(max_lag, _LONGEST_CHORD, min(shortest_sides(images, shape, False)) - 2)
        if len(shape) == 3 or longest < 2 or not _has_even_particles(images):
            return []
        # The matrix's chords are mostly noise, and matching more of them dents the grains.
        rarer = rarer_phases(pooled_fractions(images))
        diagonals = ChordLength(round(longest / 2**0.5), directions="diagonals", phases=rarer)
        return list(zip([ChordLength(longest), diagonals], _CHORD_WEIGHTS, strict=True))

    def _splits(self) -> bool:
        return True

    def _goals(self, problem: Problem) -> tuple[Goal, ...]:
        return expected_goals(problem)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return max(Gaussian().memory(shape, phases), Grains().memory(shape, phases))

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        descriptors = [term.descriptor for term in problem.target.terms]
        if not all(one.incremental for one in descriptors) and not any(
            why_no_gradient(one, problem.shape, problem.phases) for one in descriptors
        ):
            return Gradient(max_steps=math.ceil(2 * self.effort * STEPS)).make_sampler(problem)
        if not problem.started and usable_term(problem.target) is not None:
            each = functools.partial(self._level_sampler, problem.shape)
            return coarse_to_fine(problem, _levels(problem), each)
        gaussian = not problem.started and bool(usable_terms(problem.target))
        steps = math.ceil(self.effort * default_steps(problem.free, problem.started or gaussian))
        finish = Annealing(max_steps=steps)
        return (Pipeline(Gaussian(), finish) if gaussian else finish).make_sampler(problem)

    def _level_sampler(self, shape: tuple[int, ...], problem: Problem) -> AbstractSampler:
        most = _MOST_STEPS if problem.shape == shape else _MOST_COARSE_STEPS
        steps = min(max(_PROPOSALS / proposals_per_step(problem.free), _FEWEST_STEPS), most)
        steps = math.ceil(self.effort * steps)
        annealing = Annealing(
            moves="balanced", max_steps=steps, schedule=geometric(_COOLING_RANGE ** (1 / steps))
        )
        if problem.started:
            return annealing.make_sampler(problem)
        period = period_of(problem.target)
        if period is None or fit_packing(problem.target, problem.pores).misfit < _POOR_GRAINS:
            return Pipeline(Grains(), annealing).make_sampler(problem)
        later = annealing.make_sampler(problem.replace(started=True))
        return in_turn(problem, Lamellae(problem, period), later)


def _has_even_particles(images: Sequence[Image]) -> bool:
    """Whether the chords of some phase but the matrix are long, and alike."""
    for phase in rarer_phases(pooled_fractions(images)):
        insides = [(x.labels == phase) & (True if x.mask is None else x.mask) for x in images]
        lines = (np.pad(x, 1) for inside in insides for x in (inside, inside.T))
        ends = np.concatenate([np.flatnonzero(np.diff(one)) for one in lines])
        chords = ends[1::2] - ends[::2]
        if (
            chords.size
            and chords.mean() >= _SHORTEST_CHORD
            and chords.std() < _EVEN * chords.mean()
        ):
            return True
    return False


def _levels(problem: Problem) -> int:
    source = problem.target.source
    if source is None:
        return 1
    length = correlation_lengths(source.images, 1 / math.e).mean(-1).max()
    step = min(length / _COARSEST_LENGTH, shortest_side(source, problem.shape) / _COARSEST_SIDE)
    return max(int(step), 1).bit_length()
