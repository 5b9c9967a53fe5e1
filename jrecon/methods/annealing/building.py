"""A chain for a problem, with the defaults that come from it."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..._base.errors import (
    InputError,
    check_non_negative,
    format_shape,
    warn,
)
from ..._base.tracing import eagerly, numpy_for
from ...schedules import Schedule, geometric
from ..problem import Problem
from ..stopping import Stopping, default_tolerance
from ..threshold import FREE
from .chain import AnnealingChain
from .constraints import AbstractConstraint
from .energy import TrackedEnergy, whole_stencil
from .heat import CLOSING
from .slabs import Slabs
from .terms import TrackedTerm

_VOXELS_PER_PROPOSAL = 8
_STEPS = 200
_FEWEST_STEPS = 12
_REFINING_PROPOSALS = 40_000_000
_UNIFORM_FACTOR = 10
_COOLING_RANGE = 1e-6


class Settings(NamedTuple):
    """As those of `Annealing`."""

    moves: str
    proposals: str = "interface"
    temperature: float | None = None
    schedule: Schedule | None = None
    max_steps: int | None = None
    tolerance: float | None = None
    patience: int | None = None
    block_size: int | None = None


def constrained_chain(
    method: Settings, problem: Problem, constraint: AbstractConstraint | None, free: int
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
