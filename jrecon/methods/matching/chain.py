"""Rounds of solving for transport, and of annealing under a pull towards the goals."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError, format_shape
from ..._base.memory import host_memory, require_memory
from ..._base.threads import fetched, on_all_cores
from ..._base.tracing import is_tracing
from ...physics.response import MOST_VOXELS, Response, lubrication_error, respond
from ..annealing.building import Settings, constrained_chain
from ..annealing.chain import AnnealingChain, AnnealingState
from ..annealing.pull import Pull
from ..problem import Problem, porosity_of
from ..samplers import AbstractChain
from ..stages import call
from ..stopping import Info, Stopping
from .aim import Aim
from .goals import Goal, Outcome

_ROUNDS = {"measured": 14, "reference": 8, "estimate": 6}
_MARGIN = 0.65
"""The share of a goal's allowance that steering aims within."""
_SWEEPS = 3
_ARRIVED = 0.25
"""A round ends with this share of its way left."""
_GAINS = 0.5, 2.0
_BYTES_PER_PORE_VOXEL = 900


class MatchingState(NamedTuple):
    annealing: AnnealingState
    rounds: Any
    reached: Any
    """What each goal's probe last gave."""
    error: Any
    """The largest miss then, over what steering aims within."""
    predicted: Any
    """What the round since was expected to add to the logarithms."""
    gain: Any
    """Real changes over expected ones."""
    corrections: Any
    """On the lubrication model, from Stokes's; zero until that has been solved."""

    @property
    def labels(self) -> Any:
        return self.annealing.labels


class MatchingChain(AbstractChain):
    """A step solves the sample and, unless it is near enough or this is the last step, moves it."""

    traceable: ClassVar[bool] = False
    _eager: ClassVar[bool] = True
    problem: Problem
    stopping: Stopping
    annealing: AnnealingChain
    goals: tuple[Goal, ...] = eqx.field(static=True)
    sizes: tuple[float, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem, goals: tuple[Goal, ...]) -> None:
        self.problem, self.goals = problem.replace(started=True), goals
        require_memory(
            self._memory(),
            host_memory(),
            f"Steering the transport of shape {format_shape(problem.shape)}",
            "Use a smaller shape, or do not name the pore.",
        )
        method = Settings(moves="balanced", max_steps=1)
        self.annealing = constrained_chain(method, self.problem, None, problem.free)
        self.stopping = Stopping(_ROUNDS[goals[0].origin] + 1, tolerance=1)
        self.sizes = problem.target.spacing or (1.0,) * len(problem.shape)

    def init(self, key: Array, labels: Array | None = None) -> MatchingState:
        if is_tracing():
            raise InputError(
                "Transport is solved from the host, so a sampler that is steered cannot be traced. "
                "Call it outside jit and vmap, or build it without `pore`."
            )
        state = fetched(call(_init, self.problem.size, self.annealing, key, labels))
        zeros = np.zeros(len(self.goals), np.float32)
        return MatchingState(
            state, np.int32(0), zeros, np.float32("inf"), zeros, np.float32(1), zeros
        )

    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        state = MatchingState(*fetched(state))
        if state.error <= 1 or state.rounds >= self.stopping.max_steps:
            return state, self.info(state)
        pores, last = self._pores(state.labels), state.rounds + 1 == self.stopping.max_steps
        response = respond(pores, np.array(self.sizes), [goal.probe for goal in self.goals])
        before, state = state.reached, self._measured(state, response)
        if (state.error <= 1 or last) and not state.corrections.any():
            state = self._measured(state._replace(corrections=self._corrections(pores)), response)
        elif state.predicted.any() and before.all() and state.reached.all():
            gained = np.log(state.reached / before) @ state.predicted / (state.predicted**2).sum()
            state = state._replace(gain=np.float32(np.clip(gained, *_GAINS)))
        state = state._replace(rounds=state.rounds + np.int32(1))
        if state.error <= 1 or last:
            return state, self.info(state)
        misses = self._misses(state, response) / state.gain
        return self._moved(
            state, Aim(pores, response.slopes, misses, self._tolerances), temperature
        )

    def info(self, state: Any, proposals: int = 0, accepted: int = 0) -> Info:
        energy = self.annealing.info(fetched(state.annealing)).energy
        return Info(energy, state.error, proposals, accepted, {"reached": state.reached})

    def outcomes(self, reached: np.ndarray) -> tuple[Outcome, ...]:
        pairs = zip(self.goals, reached.tolist(), strict=True)
        return tuple(goal.outcome(value, porosity_of(self.problem)) for goal, value in pairs)

    def _moved(self, state: MatchingState, aim: Aim, temperature: Any) -> tuple[Any, Info]:
        inner, proposals, accepted = state.annealing, 0, 0
        heat = np.float32(0 if temperature is None else temperature)
        for _ in range(_SWEEPS):
            pull = aim.pull(self._pores(np.arange(self.problem.phases)).astype(np.int32))
            inner, info = fetched(
                call(_sweep, self.problem.size, self.annealing, inner, heat, pull)
            )
            proposals, accepted = proposals + int(info.proposals), accepted + int(info.accepted)
            if aim.moved_to(self._pores(inner.labels)) < _ARRIVED:
                break
        state = state._replace(annealing=inner, predicted=aim.predicted.astype(np.float32))
        return state, self.info(state, proposals, accepted)

    def _measured(self, state: MatchingState, response: Response) -> MatchingState:
        reached = _corrected(state, response) * response.percolates
        error = np.max(abs(self._misses(state, response)) / self._tolerances)
        error = error if response.percolates.all() else np.inf
        return state._replace(reached=reached.astype(np.float32), error=np.float32(error))

    def _misses(self, state: MatchingState, response: Response) -> np.ndarray:
        wanted = [goal.conductance(porosity_of(self.problem)) for goal in self.goals]
        return np.log(wanted / _corrected(state, response))

    def _corrections(self, pores: np.ndarray) -> np.ndarray:
        """One Stokes solve for each measured permeability, along the first axis that has it."""
        measured = [goal for goal in self.goals if goal.probe.flow and goal.origin == "measured"]
        axes = {goal.value: goal.axis for goal in reversed(measured)}
        found = on_all_cores(
            lambda axis: lubrication_error(pores, np.array(self.sizes), axis), list(axes.values())
        )
        errors = dict(zip(axes, found, strict=True))
        return np.array([errors[g.value] if g in measured else 1 for g in self.goals], np.float32)

    @property
    def _tolerances(self) -> np.ndarray:
        return _MARGIN * np.array([goal.allowed for goal in self.goals])

    def _pores(self, labels: np.ndarray) -> np.ndarray:
        first, *others = (labels == label for label in self.problem.pores)
        return np.logical_or.reduce([first, *others]) if others else first

    def _prepare(self) -> None:
        self.annealing._prepare(len(self.goals))

    def _memory(self) -> int:
        solved = min(self.problem.size, MOST_VOXELS) * porosity_of(self.problem)
        return int(_BYTES_PER_PORE_VOXEL * solved + 2 * len(self.goals) * self.problem.size)


def _corrected(state: MatchingState, response: Response) -> np.ndarray:
    return response.values * np.where(state.corrections > 0, state.corrections, 1)


@Kernel
def _init(chain: AnnealingChain, key: Array, labels: Any) -> AnnealingState:
    return chain.init(key, labels)


@Kernel
def _sweep(
    chain: AnnealingChain, state: AnnealingState, temperature: Any, pull: Pull
) -> tuple[AnnealingState, Info]:
    return chain.step(state, temperature, pull)
