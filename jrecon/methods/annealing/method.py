"""The settings of simulated annealing, and the defaults that come from the problem."""

from __future__ import annotations

import math
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from ..._base.errors import (
    InputError,
    check_choice,
    check_integer,
    check_non_negative,
    format_shape,
    warn,
)
from ..._base.tracing import eagerly, is_traced, numpy_for, plain_number
from ...schedules import Schedule, geometric
from ..base import AbstractMethod
from ..problem import Problem
from ..samplers import AbstractSampler
from ..stages import in_turn
from ..starts import RandomStart
from ..stopping import Stopping, default_tolerance
from ..threshold import FREE
from .chain import AnnealingChain
from .constraints import AbstractConstraint
from .energy import TrackedEnergy, whole_stencil
from .heat import CLOSING
from .proposals import DRAWS
from .slabs import Slabs
from .terms import TrackedTerm

_VOXELS_PER_PROPOSAL = 8
_STEPS = 200
_FEWEST_STEPS = 12
_REFINING_PROPOSALS = 40_000_000
_UNIFORM_FACTOR = 10
_COOLING_RANGE = 1e-6


class Annealing(AbstractMethod):
    """Simulated annealing of the target's energy. A step is one proposal per 8 free voxels.

    Args:
        moves: "swap" exchanges two voxels by the Metropolis rule and conserves the fractions.
            "flip" redraws one voxel by Gibbs sampling; only the energy holds the fractions.
            "balanced" flips single voxels, and brings the fractions back at the end of each step.
            It lowers the energy several times sooner than swaps, but follows no exact law.
        proposals: "interface" picks a voxel in proportion to its neighbours of another phase,
            which converges sooner and leaves fewer specks. "uniform" picks any, and samples the
            Boltzmann distribution exactly.
        temperature: the first temperature, in units of the energy. By default it is set from
            the changes in energy that moves make to each chain's start image.
        schedule: a function from the step number to the share of the first temperature. The
            default is geometric, and spans `max_steps`.
        max_steps: the budget. The default is 200. A start image needs only refining, so from one
            the default is cut to 40 million proposals, but not below 12 steps. Uniform proposals
            get ten times as many.
        tolerance: stop once no descriptor value is further than this from the target. The
            default is a thousandth of p (1 - p), for the smallest fraction p, or of the peak of
            a descriptor whose values are smaller than that.
        patience: stop after this many cold steps in which the energy fell by less than 1%.
            The default is a fifth of `max_steps`, and at least 20.
        block_size: proposals evaluated at once. The default is 1 on a CPU, and on an
            accelerator as many as rarely see one another. With a descriptor that is not
            incremental it is always 1.
    """

    name: ClassVar[str] = "annealing"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True
    moves: str = eqx.field(default="swap", static=True, kw_only=True)
    proposals: str = eqx.field(default="interface", static=True, kw_only=True)
    temperature: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    schedule: Schedule | None = eqx.field(default=None, kw_only=True)
    max_steps: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    tolerance: float | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    patience: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)
    block_size: int | None = eqx.field(default=None, kw_only=True, converter=plain_number)

    def __check_init__(self) -> None:
        check_choice("moves", self.moves, tuple(DRAWS))
        check_choice("proposals", self.proposals, ("interface", "uniform"))
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 0)
        for name in ("temperature", "tolerance"):
            if getattr(self, name) is not None and not is_traced(getattr(self, name)):
                check_non_negative(name, getattr(self, name))
        for name in ("patience", "block_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if self.schedule is not None and not callable(self.schedule):
            raise InputError(
                "schedule is a function of the step number, such as "
                f"jrecon.schedules.geometric(0.99); got {self.schedule!r}."
            )

    def _splits(self) -> bool:
        return self.proposals == "interface"

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (8 + phases)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        chain = constrained_chain(self, problem, None, problem.free)
        return chain if problem.started else in_turn(problem, RandomStart(problem), chain)


def constrained_chain(
    method: Annealing, problem: Problem, constraint: AbstractConstraint | None, free: int
) -> AnnealingChain:
    """A chain that changes only the `free` voxels that `constraint` lets it. It needs a start."""
    for term in problem.target.terms:
        term.descriptor.check(problem.shape, problem.phases)
    terms = tuple(TrackedTerm.of(term, problem) for term in problem.target.terms)
    offsets = whole_stencil(terms, constraint, len(problem.shape))
    reach = np.abs(offsets).max(0)
    # A recomputed term sees the whole image, and Boltzmann's law holds for one energy alone.
    local = method.proposals == "interface" and all(term.incremental for term in terms)
    slabs = Slabs.most(problem.shape, int(reach[0])) if local else Slabs.whole(problem.shape)
    sides = _canvas_sides(problem, slabs, reach)
    energy = TrackedEnergy.of(terms, constraint, offsets, problem, sides)
    each = _free(problem, slabs, free)
    closing = CLOSING if method.moves == "balanced" else 0
    counts = [part and proposals_per_step(part) + closing for part in each]
    block = min(_block_size(method.block_size, energy, max(each)), max(counts))
    steps, temperature = method.max_steps, method.temperature
    if steps is None:
        factor = _UNIFORM_FACTOR if method.proposals == "uniform" else 1
        steps = factor * default_steps(free, problem.started)
    tolerance = default_tolerance(problem.target) if method.tolerance is None else method.tolerance
    return AnnealingChain(
        problem,
        Stopping(steps, tolerance, method.patience or max(steps // 5, 20)),
        energy,
        _cooling(method.schedule, max(steps, 1)),
        None if temperature is None else numpy_for(temperature).asarray(temperature, np.float32),
        slabs,
        sides,
        free=tuple(each),
        proposals=tuple(min(count, max(counts) // block * block) for count in counts),
        moves=method.moves,
        interface=method.proposals == "interface",
        block_size=block,
    )


def _canvas_sides(problem: Problem, slabs: Slabs, reach: np.ndarray) -> tuple[int, ...]:
    sides = (problem.shape + (0 * reach if problem.periodic else np.maximum(reach, 1))).tolist()
    if slabs.count > 1:
        sides[0] = slabs.piece
    if math.prod(sides) >= 2**31:
        raise InputError(
            f"Annealing addresses fewer than 2**31 voxels at once; shape "
            f"{format_shape(problem.shape)} needs {format_shape(sides)} with its margins. Use a "
            "smaller shape, or shorter lags."
        )
    return tuple(sides)


def _free(problem: Problem, slabs: Slabs, free: int) -> list[int]:
    """In each part. Those that a constraint leaves are taken to be spread evenly."""
    if problem.fixed is None:
        return np.diff([edge * free // problem.shape[0] for edge in slabs.edges]).tolist()
    parts = np.split(problem.fixed, slabs.edges[1:-1])
    return [int(np.count_nonzero(part == FREE)) for part in parts]


def proposals_per_step(free: int) -> int:
    return -(-free // _VOXELS_PER_PROPOSAL)


def default_steps(free: int, started: bool) -> int:
    refining = max(_REFINING_PROPOSALS // proposals_per_step(free), _FEWEST_STEPS)
    return min(refining, _STEPS) if started else _STEPS


def _cooling(schedule: Schedule | None, steps: int) -> np.ndarray:
    schedule = schedule or geometric(_COOLING_RANGE ** (1 / steps))
    with eagerly():
        cooling = [float(schedule(step)) for step in range(steps)]
    for step, share in enumerate(cooling):
        check_non_negative(f"The schedule at step {step}", share)
    # Padded, so that similar budgets share one compiled kernel.
    return np.pad(np.array(cooling, np.float32), (0, -steps % 1024), "edge")


def _block_size(wanted: int | None, energy: TrackedEnergy, voxels: int) -> int:
    recomputed = [one.term.descriptor.name for one in energy.terms if not one.incremental]
    if recomputed and wanted not in (None, 1):
        warn(
            f"block_size={wanted} is not used: {recomputed[0]} is recomputed on the whole image, "
            "so proposals must come one at a time. Leave block_size out."
        )
    if recomputed or (wanted is None and jax.default_backend() == "cpu"):
        return 1
    # At this size, about one swap in five sees an earlier one of its block.
    apart = voxels // (8 * energy.seen.shape[1])
    return wanted or min(max(apart, 1), 1024)
