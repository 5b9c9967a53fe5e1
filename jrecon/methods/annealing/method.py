"""The settings of simulated annealing, and the defaults that come from the problem."""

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
)
from ...descriptors import TwoPoint
from ...descriptors.base import AbstractDescriptor
from ...schedules import Schedule, geometric
from ..base import FREE, AbstractMethod, Level, Plan, Problem, Stopping, default_tolerance
from ..starts import RandomStart
from .chain import Chain
from .energy import Ledger

_MAX_VOXELS = 2**29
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
            accelerator as many as rarely see one another.
    """

    name: ClassVar[str] = "annealing"
    takes_start: ClassVar[bool] = True
    takes_fixed: ClassVar[bool] = True
    moves: str = eqx.field(default="swap", static=True, kw_only=True)
    proposals: str = eqx.field(default="interface", static=True, kw_only=True)
    temperature: float | None = eqx.field(default=None, kw_only=True)
    schedule: Schedule | None = eqx.field(default=None, kw_only=True)
    max_steps: int | None = eqx.field(default=None, kw_only=True)
    tolerance: float | None = eqx.field(default=None, kw_only=True)
    patience: int | None = eqx.field(default=None, kw_only=True)
    block_size: int | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("moves", self.moves, ("swap", "flip"))
        check_choice("proposals", self.proposals, ("interface", "uniform"))
        if self.max_steps is not None:
            check_integer("max_steps", self.max_steps, 0)
        for name in ("temperature", "tolerance"):
            if getattr(self, name) is not None:
                check_non_negative(name, getattr(self, name))
        for name in ("patience", "block_size"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name), 1)
        if self.schedule is not None and not callable(self.schedule):
            raise InputError(
                "schedule is a function of the step number, such as "
                f"jrecon.schedules.geometric(0.99); got {self.schedule!r}."
            )

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        # Matched along the axes alone, S2 leaves streaks along the diagonals.
        return [
            TwoPoint(max_lag),
            TwoPoint(max(round(max_lag / 2**0.5), 1), directions="diagonals"),
        ]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (14 + 3 * phases)

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        if problem.size > _MAX_VOXELS:
            raise InputError(
                f"Annealing takes at most 2**29 voxels; shape {format_shape(problem.shape)} has "
                f"{problem.size}. Use a smaller shape, or the Gaussian method."
            )
        for term in problem.target.terms:
            term.descriptor.check(problem.shape, problem.phases)
        ledger = Ledger(problem)
        sites = None
        if problem.fixed is not None:
            sites = np.flatnonzero(problem.fixed == FREE).astype(np.int32)
        per_step = proposals_per_step(problem)
        block = min(self.block_size or _default_block_size(ledger, problem), per_step)
        block = block if ledger.incremental else 1
        steps = self._steps(problem, started)
        chain = Chain(
            ledger,
            sites,
            problem.gray_parents,
            self._cooling(max(steps, 1)),
            None if self.temperature is None else np.array(self.temperature, np.float32),
            swaps=self.moves == "swap",
            interface=self.proposals == "interface",
            proposals_per_step=per_step // block * block,
            block_size=block,
        )
        tolerance = default_tolerance(problem.target) if self.tolerance is None else self.tolerance
        patience = self.patience or max(steps // 5, 20)
        plan = Plan(
            chain,
            Stopping(steps, tolerance, patience),
            Level(problem.shape, problem.free / problem.size),
        )
        return [plan] if started else [Plan(RandomStart(problem)), plan]

    def _steps(self, problem: Problem, started: bool) -> int:
        if self.max_steps is not None:
            return self.max_steps
        factor = _UNIFORM_FACTOR if self.proposals == "uniform" else 1
        return factor * default_steps(problem, started)

    def _cooling(self, steps: int) -> np.ndarray:
        schedule = self.schedule or geometric(_COOLING_RANGE ** (1 / steps))
        cooling = [float(schedule(step)) for step in range(steps)]
        for step, share in enumerate(cooling):
            check_non_negative(f"The schedule at step {step}", share)
        # Padded, so that similar budgets share one compiled kernel.
        return np.pad(np.array(cooling, np.float32), (0, -steps % 1024), "edge")


def proposals_per_step(problem: Problem) -> int:
    return -(-problem.free // _VOXELS_PER_PROPOSAL)


def default_steps(problem: Problem, started: bool) -> int:
    refining = max(_REFINING_PROPOSALS // proposals_per_step(problem), _FEWEST_STEPS)
    return min(refining, _STEPS) if started else _STEPS


def _default_block_size(ledger: Ledger, problem: Problem) -> int:
    if jax.default_backend() == "cpu":
        return 1
    # At this size, about one swap in five sees an earlier one of its block.
    return min(max(problem.size // (8 * len(ledger.stencil())), 1), 1024)
