"""Hierarchical annealing: Alexander, Fieguth, Ioannidis and Vrscay, algorithm 2."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from .._base.errors import InputError, check_integer
from .._base.tracing import array_module, is_traced, plain_number
from .._targets.scales import coarse_target, shortest_side
from ..descriptors.function import Descriptor
from . import noise
from .annealing.method import Annealing
from .base import AbstractMethod
from .problem import Problem, cuts_of
from .samplers import AbstractSampler, AbstractStart
from .smoothing import upsample
from .stages import in_turn
from .threshold import Cuts

_COARSEST_SIDE = 32
_SMALLEST_SIDE = 6


class Hierarchical(AbstractMethod):
    """Run an iterative method from coarse to fine, each level starting from the one before.

    Each level halves the sides, rounding up. Its target is measured on a subsample of the
    reference, which keeps the fractions and is the same for a slice as for a volume. A target
    with no images is rescaled instead, without the descriptors that do not allow it.

    Args:
        method: what runs at each level. `Annealing` sets its temperature from the projected
            image, low enough to keep the coarse structure.
        levels: how many, the finest included. By default, as many as keep every side of the
            sample and of the reference at 32 or more, and leave something to match.
        weights: for each level, finest first, one factor per term of the target. Zero leaves a
            term out, and the last row serves any further levels.
    """

    name: ClassVar[str] = "hierarchical"
    takes_fixed: ClassVar[bool] = True
    method: AbstractMethod = eqx.field(default_factory=Annealing)
    levels: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    weights: Sequence[Sequence[float]] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.method, AbstractMethod) and self.method.takes_start):
            raise InputError(
                "A hierarchy wraps a method that refines a start image, such as "
                f"jrecon.Annealing(); got {self.method!r}."
            )
        if self.levels is not None:
            check_integer("levels", self.levels, 1)

    def default_descriptors(self, max_lag: int | tuple[int, ...]) -> Sequence[Descriptor]:
        return self.method.default_descriptors(max_lag)

    def check_inputs(self, started: bool, fixed: bool) -> None:
        super().check_inputs(started, fixed)
        self.method.check_inputs(False, fixed)

    def _splits(self) -> bool:
        return self.method._splits()

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return 3 * self.method.memory(shape, phases) // 2

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        side = shortest_side(problem.target.source, problem.shape)
        most = max(side // _SMALLEST_SIDE, 1).bit_length()
        count = self.levels or max(side // _COARSEST_SIDE, 1).bit_length()
        if count > most:
            raise InputError(
                f"Each level halves the sides, and the shortest here is {side}: that allows "
                f"{most} levels, not {count}."
            )
        factors = self._factors(len(problem.target.terms))
        if problem.target.source is None:
            count = self._rescalable(problem, count, factors)
        return coarse_to_fine(problem, count, self.method.make_sampler, factors)

    def _rescalable(self, problem: Problem, count: int, factors: np.ndarray) -> int:
        """How many of `count` levels a target with no images reaches."""
        reached = 1
        while reached < count and _at_level(problem, reached, factors):
            reached += 1
        if reached < count and (self.levels or reached == 1):
            names = ", ".join(term.descriptor.name for term in problem.target.terms)
            advice = "Add jrecon.TwoPoint()" if reached == 1 else f"Use {reached} levels"
            raise InputError(
                f"The target has no image to measure coarser levels on, and none of {names} "
                f"rescales to one voxel in {2**reached}. {advice}, or longer lags."
            )
        return reached

    def _factors(self, terms: int) -> np.ndarray:
        rows = [[1.0] * terms] if self.weights is None else self.weights
        if not len(rows) or any(
            np.shape(row) != (terms,) or min(row) < 0 or not any(row) for row in rows
        ):
            raise InputError(
                f"weights has a row per level, each with {terms} factors, none negative and not "
                f"all zero; got {self.weights!r}."
            )
        return np.array(rows, float)


def coarse_to_fine(
    problem: Problem,
    count: int,
    make_sampler: Callable[[Problem], AbstractSampler],
    factors: np.ndarray | None = None,
) -> AbstractSampler:
    """A sampler at each of `count` levels. `factors` are the `weights` of `Hierarchical`."""
    factors = np.ones((1, len(problem.target.terms))) if factors is None else factors
    samplers: list[AbstractSampler] = []
    # The finest level is built first, since its checks are those of the user's own request.
    for level in range(count):
        coarse = _at_level(problem, level, factors)
        assert coarse is not None
        if level == count - 1:
            samplers.insert(0, make_sampler(coarse))
        else:
            samplers[:0] = Projection(coarse), make_sampler(coarse.replace(started=True))
    return in_turn(problem, *samplers)


def _at_level(problem: Problem, level: int, rows: np.ndarray) -> Problem | None:
    """None if nothing is known of the target at that level."""
    target, step, factors = problem.target, 2**level, rows[min(level, len(rows) - 1)]
    if level == 0:
        terms = tuple(
            dataclasses.replace(term, weight=term.weight * factor)
            for term, factor in zip(target.terms, factors, strict=True)
            if factor
        )
        return problem.replace(target=dataclasses.replace(target, terms=terms))
    shape = tuple(-(-side // step) for side in problem.shape)
    coarse = coarse_target(target, step, shape, factors)
    if coarse is None:
        return None
    result = Problem(coarse, shape, periodic=problem.periodic, pores=problem.pores)
    if problem.fixed is None or is_traced(result.counts):
        return result
    # Fixed voxels guide a coarse level if they leave it room. Only the finest must honour them.
    guided = result.replace(fixed=problem.fixed[(slice(None, None, step),) * len(shape)])
    return guided if np.all(guided.fixed_counts <= guided.counts) and guided.free else result


class Projection(AbstractStart):
    """To the next finer level: interpolate each phase, and cut at its exact number of voxels."""

    _eager: ClassVar[bool] = True
    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem)
        self.shape, self.periodic = problem.shape, problem.periodic

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None
        xp = array_module()
        coarse, order = xp.asarray(labels), xp.asarray(self.cuts.order)
        jitter = noise.integers(noise.secret_of(key), self.shape, np.uint8)

        def field(cut: int) -> Any:
            outside = upsample((coarse != order[cut]).astype(np.uint8), self.shape, self.periodic)
            ranks = outside.astype(np.uint16)
            ranks <<= 8
            ranks |= jitter
            return ranks

        return self.cuts(field)
