"""The settings of simulated annealing."""

from __future__ import annotations

import math
from typing import ClassVar

import equinox as eqx

from ..._base.errors import (
    InputError,
    check_choice,
    check_integer,
    check_non_negative,
)
from ..._base.tracing import is_traced, plain_number
from ...schedules import Schedule
from ..base import AbstractMethod
from ..problem import Problem
from ..samplers import AbstractSampler
from ..stages import in_turn
from ..starts import RandomStart
from .building import Settings, constrained_chain
from .proposals import DRAWS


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

    @property
    def _settings(self) -> Settings:
        return Settings(*(getattr(self, name) for name in Settings._fields))

    def _splits(self) -> bool:
        return self.proposals == "interface"

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (8 + phases)

    def make_sampler(self, problem: Problem) -> AbstractSampler:
        chain = constrained_chain(self._settings, problem, None, problem.free)
        return chain if problem.started else in_turn(problem, RandomStart(problem), chain)
