"""Hierarchical annealing: Alexander, Fieguth, Ioannidis and Vrscay, algorithm 2."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.errors import InputError, check_integer
from .._targets.target import Target, Term
from ..descriptors.base import AbstractDescriptor
from . import noise, scales
from .annealing import Annealing
from .base import AbstractMethod, AbstractStage, Plan, Problem
from .threshold import Cuts

_COARSEST_SIDE = 32
_SMALLEST_SIDE = 6
_JITTER = 0.02


class Hierarchical(AbstractMethod):
    """Run an iterative method from coarse to fine, each level starting from the one before.

    Each level halves the sides, rounding up. Its target is measured on a subsample of the
    reference, which keeps the fractions and is the same for a slice as for a volume.

    Args:
        method: what runs at each level. `Annealing` sets its temperature from the projected
            image, low enough to keep the coarse structure.
        levels: how many, the finest included. By default, as many as keep every side of the
            sample and of the reference at 32 or more.
        weights: for each level, finest first, one factor per term of the target. Zero leaves a
            term out, and the last row serves any further levels.
    """

    name: ClassVar[str] = "hierarchical"
    takes_fixed: ClassVar[bool] = True
    method: AbstractMethod = eqx.field(default_factory=Annealing)
    levels: int | None = eqx.field(default=None, kw_only=True)
    weights: Sequence[Sequence[float]] | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not (isinstance(self.method, AbstractMethod) and self.method.takes_start):
            raise InputError(
                "A hierarchy wraps a method that refines a start image, such as "
                f"jrecon.Annealing(); got {self.method!r}."
            )
        if self.levels is not None:
            check_integer("levels", self.levels, 1)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return self.method.default_descriptors(max_lag)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return 3 * self.method.memory(shape, phases) // 2

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        source = scales.require_source(problem.target, self.name)
        side = scales.shortest_side(source, problem.shape)
        most = max(side // _SMALLEST_SIDE, 1).bit_length()
        count = self.levels or max(side // _COARSEST_SIDE, 1).bit_length()
        if count > most:
            raise InputError(
                f"Each level halves the sides, and the shortest here is {side}: that allows "
                f"{most} levels, not {count}."
            )
        factors = self._factors(len(problem.target.terms))
        return coarse_to_fine(problem, count, self.method.plan, factors)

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
    plan: Callable[[Problem, bool], list[Plan]],
    factors: np.ndarray | None = None,
) -> list[Plan]:
    """`plan` at each of `count` levels. `factors` are the `weights` of `Hierarchical`."""
    factors = np.ones((1, len(problem.target.terms))) if factors is None else factors
    plans: list[Plan] = []
    # The finest level is planned first, since its checks are those of the user's own request.
    for level in range(count):
        coarse = _at_level(problem, level, factors[min(level, len(factors) - 1)])
        first = level == count - 1
        entry = [] if first else [Plan(Projection(coarse))]
        plans = entry + plan(coarse, not first) + plans
    return plans


def _at_level(problem: Problem, level: int, factors: np.ndarray) -> Problem:
    target, step = problem.target, 2**level
    kept = np.flatnonzero(factors)
    if level == 0:
        terms = [
            Term.of(t.descriptor, t.value, t.weight * f)
            for t, f in zip(target.terms, factors, strict=True)
            if f
        ]
        return dataclasses.replace(problem, target=dataclasses.replace(target, terms=tuple(terms)))
    shape = tuple(-(-side // step) for side in problem.shape)
    source = scales.subsample(scales.require_source(target, Hierarchical.name), step)
    reach = scales.shortest_side(source, shape) // 2
    descriptors = [source.descriptors[term].within(reach) for term in kept]
    weights = [factors[term] * target.terms[term].weight.mean() for term in kept]
    coarse: Target = scales.coarse_target(source, descriptors, weights, len(shape))
    result = Problem(coarse, shape, problem.periodic)
    if problem.fixed is None:
        return result
    # Fixed voxels guide a coarse level if they leave it room. Only the finest must honour them.
    thinned = problem.fixed[(slice(None, None, step),) * len(shape)]
    guided = dataclasses.replace(result, fixed=thinned)
    return guided if np.all(guided.fixed_counts <= guided.counts) and guided.free else result


class Projection(AbstractStage):
    """To the next finer level: interpolate each phase, and cut at its exact number of voxels."""

    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        order = np.argsort(problem.target.fractions, kind="stable").tolist()
        self.cuts = Cuts.of(problem, order)
        self.shape, self.periodic = problem.shape, problem.periodic

    def init(self, key: Array, previous: Array | None) -> Array:
        jitter = _JITTER * noise.uniform(noise.bit_pairs(key, self.shape)[0])

        def field(cut: int) -> Array:
            inside = jnp.asarray(previous == self.cuts.order[cut], jnp.float32)
            return jitter - scales.upsample(inside, self.shape, self.periodic)

        return self.cuts(field)
