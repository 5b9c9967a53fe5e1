"""Stable-phase annealing: Chen, Teng, He, Xu and Li (2014), equations 16 to 18."""

import dataclasses
import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import maximum_filter, minimum_filter

from .._base.errors import InputError, check_integer, format_shape, warn
from .._base.image import Image
from .._targets.measurement import Source, pooled_fractions
from ..descriptors import TwoPoint
from ..descriptors.base import AbstractDescriptor
from . import noise, scales, ternary
from .annealing import Annealing
from .base import AbstractMethod, AbstractStage, Plan, Problem
from .ternary import GRAY
from .threshold import lowest

_COARSEST_SIDE = 16
_SMALLEST_SIDE = 4
_MOST_GRAY = 0.8
_SHORTEST_REACH = 8
_JITTER = 0.05


class StablePhase(AbstractMethod):
    """Anneal two phases from coarse to fine, visiting only what a coarser level left undecided.

    A coarse voxel is gray if its block holds both phases. Children of the other voxels are
    frozen, and those of a gray one must stay mixed, so the result coarsens back to every level.
    Ternary levels match the two-point correlations; the finest matches the whole target.

    Args:
        method: the annealing that runs at each level. It must use swaps.
        levels: how many, the finest included. Sides must divide by 2 ** (levels - 1). By default,
            as many as divide them, keep them at 16 or more, and leave a fifth of a level decided.
    """

    name: ClassVar[str] = "stable-phase"
    method: Annealing = eqx.field(default_factory=Annealing)
    levels: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.method, Annealing) or self.method.moves != "swap":
            raise InputError(
                f"The stable-phase method wraps annealing by swaps; got {self.method!r}."
            )
        if self.levels is not None:
            check_integer("levels", self.levels, 2)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        return self.method.default_descriptors(max_lag)

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return self.method.memory(shape, phases)

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        if problem.phases != 2:
            raise InputError(
                f"The stable-phase method takes two phases; got {problem.phases}. "
                "Use the hierarchical method."
            )
        for term in problem.target.terms:
            term.descriptor.check(problem.shape, problem.phases)
        sources = self._ternary_sources(problem)
        plans: list[Plan] = []
        counts = None
        for level in reversed(range(len(sources) + 1)):
            current = _at_level(problem, sources[level - 1], level) if level else problem
            if counts is None:
                plans, counts = self.method.plan(current, False), current.counts
                continue
            gray = int(counts[GRAY])
            refinement, counts = _refinement(current, counts)
            plans.append(Plan(refinement))
            plans += self.method.plan(dataclasses.replace(current, gray_parents=gray), True)
        assert counts is not None
        if np.abs(counts - problem.counts).max() > 1e-3 * problem.counts.min():
            forced = (counts / problem.size).round(4).tolist()
            warn(f"Frozen blocks force the fractions {forced}. The hierarchical method is exact.")
        return plans

    def _ternary_sources(self, problem: Problem) -> list[Source]:
        """The ternary references of levels 1, 2, ..."""
        source = scales.require_source(problem.target, self.name)
        side = scales.shortest_side(source, problem.shape)
        block = 2 ** ((self.levels or 2) - 1)
        if any(length % block for length in problem.shape) or side < _SMALLEST_SIDE * block:
            nearest = [
                max(round(length / block), _SMALLEST_SIDE) * block for length in problem.shape
            ]
            raise InputError(
                f"With {self.levels or 2} levels, the sample's sides must divide by {block}, and "
                f"they and the reference's must be at least {_SMALLEST_SIDE * block}; got shape "
                f"{format_shape(problem.shape)} and a shortest side of {side}. Use shape "
                f"{format_shape(nearest)}, fewer levels, or the hierarchical method."
            )
        sources: list[Source] = []
        while len(sources) + 1 != self.levels:
            step = 2 ** (len(sources) + 1)
            optional = self.levels is None and len(sources) > 0
            if optional and (side < _COARSEST_SIDE * step or any(n % step for n in problem.shape)):
                break
            blocks = functools.partial(
                _sliding_blocks, step=step, ndim=len(problem.shape), periodic=source.periodic
            )
            coarse = scales.subsample(source, step, blocks)
            if optional and pooled_fractions(coarse.images)[GRAY] > _MOST_GRAY:
                break
            sources.append(coarse)
        return sources


def _sliding_blocks(image: Image, step: int, ndim: int, periodic: bool) -> Image:
    """The ternary label of the block at every position.

    A cube is mixed more often than a square of its side. How often goes, to first order, with
    the sum of the sides less one each. So on a slice, a rectangle with the cube's sum stands in.
    """
    size = [step] * image.ndim
    if ndim > image.ndim:
        size = [step + step // 2, step + (step - 1) // 2]
    mode = "wrap" if periodic else "mirror"
    least, most = (
        extreme(image.labels, size, mode=mode) for extreme in (minimum_filter, maximum_filter)
    )
    mask = None if image.mask is None else minimum_filter(image.mask, size, mode=mode)
    return Image(np.where(least == most, least, np.uint8(GRAY)), np.arange(3), None, mask)


def _at_level(problem: Problem, source: Source, level: int) -> Problem:
    """P11, P12 and P22 of a ternary level (equation 18b), in the directions of the target."""
    shape = tuple(side >> level for side in problem.shape)
    reach = scales.shortest_side(source, shape) // 2
    given = [each for each in source.descriptors if isinstance(each, TwoPoint)] or [TwoPoint()]
    descriptors = [
        TwoPoint(max(each.max_lag >> level, _SHORTEST_REACH), directions=each.directions).within(
            reach
        )
        for each in given
    ]
    target = scales.coarse_target(source, descriptors, [1.0] * len(given), len(shape))
    return Problem(target, shape, problem.periodic)


class Refinement(AbstractStage):
    """To the next finer level (equation 17): copy decided voxels, and deal out the rest.

    Children of gray voxels take the phase that is nearest, in exact numbers, and such that every
    block is mixed.
    """

    zeros: np.ndarray
    ones: np.ndarray | None
    """How many of those children get label 0, and on a ternary level label 1."""
    gray_parents: int = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)

    def init(self, key: Array, previous: Array | None) -> Array:
        assert previous is not None
        shape = tuple(2 * side for side in previous.shape)
        sites = ternary.children(previous, self.gray_parents)
        shade = scales.upsample(
            jnp.where(previous == GRAY, 0.5, previous).astype(jnp.float32), shape, self.periodic
        )
        score = shade.ravel()[sites] + _JITTER * noise.uniform(noise.bit_pairs(key, sites.shape)[0])
        order = jnp.argsort(score, -1)

        def child(rank: int) -> Array:
            return jnp.arange(sites.shape[1]) == order[:, rank, None]

        guess = jnp.float32(0.5)
        if self.ones is None:
            score = jnp.where(child(0), -1, jnp.where(child(-1), jnp.inf, score))
            dealt = ~lowest(score, jnp.asarray(self.zeros), guess)
        else:
            gray = child(sites.shape[1] // 2)
            zero = lowest(jnp.where(gray, jnp.inf, score), jnp.asarray(self.zeros), guess)
            one = lowest(jnp.where(gray | zero, jnp.inf, 1 - score), jnp.asarray(self.ones), guess)
            dealt = jnp.where(zero, 0, jnp.where(one, 1, GRAY))
        labels = previous
        for axis in range(labels.ndim):
            labels = jnp.repeat(labels, 2, axis)
        return labels.ravel().at[sites].set(dealt.astype(jnp.uint8)).reshape(shape)


def _refinement(problem: Problem, coarse: np.ndarray) -> tuple[Refinement, np.ndarray]:
    """The stage that reaches a level from `coarse` counts, and the nearest counts that it can."""
    gray, block = int(coarse[GRAY]), 2 ** len(problem.shape)
    if gray == 0:
        raise InputError(
            "The stable-phase method needs mixed blocks at every level, and this reference gives "
            f"none on shape {format_shape(problem.shape)}. Use a larger shape or fewer levels."
        )
    frozen = block * coarse[:GRAY]
    wanted = problem.counts[:GRAY] - frozen
    if problem.phases == 2:
        zeros = np.clip(wanted[0], gray, (block - 1) * gray)
        dealt, ones = [zeros, block * gray - zeros], None
    else:
        zeros = np.clip(wanted[0], 0, (block - 1) * gray)
        ones = np.array(np.clip(wanted[1], 0, (block - 1) * gray - zeros), np.int32)
        dealt = [zeros, ones]
    counts = frozen + dealt
    stage = Refinement(np.array(zeros, np.int32), ones, gray, problem.periodic)
    return stage, np.append(counts, problem.size - counts.sum())[: problem.phases]
