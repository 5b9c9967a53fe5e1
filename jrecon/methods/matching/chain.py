"""Rounds of solving for properties, and of annealing under a pull towards the goals."""

import itertools
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError, format_shape
from ..._base.memory import host_memory, require_memory
from ..._base.threads import fetched, on_all_cores
from ..._base.tracing import is_tracing
from ...physics.percolation import spanning
from ...physics.response import MOST_VOXELS, Response, lubrication_error, respond
from ..annealing.building import Settings, constrained_chain
from ..annealing.chain import AnnealingChain, AnnealingState
from ..annealing.pull import Pull
from ..problem import Problem, porosity_of
from ..samplers import AbstractChain
from ..stages import call, init_kernel
from ..stopping import Info, Stopping
from . import composites
from .aim import Aim
from .goals import Goal, Outcome
from .opening import opened

_ROUNDS = {"measured": 14, "reference": 8, "estimate": 6}
_MARGIN = 0.65
"""The share of a goal's allowance that steering aims within."""
_NEAR = 2
_SWEEPS = 3
_ARRIVED = 0.25
"""A round ends with this share of its way left."""
_GAINS = 0.5, 4.0
_SETBACK = 1.5
"""A move that multiplies the error by this is taken back."""
_FORCE, _MOST_FORCE = 1.5, 8
_MOST_STRAIN = 2.5
_LEAST_ENERGY = 2e-6
_BYTES_PER_PORE_VOXEL = 900


class Reading(NamedTuple):
    """A sample, and what the solves found in it."""

    annealing: AnnealingState
    reached: Any
    """What each goal's probe gave."""
    error: Any
    """The largest miss, over what steering aims within."""


class MatchingState(NamedTuple):
    now: Reading
    """Its sample may have moved on since it was solved."""
    best: Reading
    rounds: Any
    predicted: Any
    """What that move was expected to add to the logarithms."""
    gain: Any
    """Real changes over expected ones."""
    force: Any
    matched: Any
    """An energy up to which the descriptors count as matched."""
    corrections: Any
    """On the lubrication model, from solving for Stokes flow."""
    trusted: Any
    """Whether those were found on a sample that was near its goals."""

    @property
    def labels(self) -> Any:
        return self.now.annealing.labels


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
        state = fetched(call(init_kernel, self.problem.size, self.annealing, key, labels))
        zeros, one = np.zeros(len(self.goals), np.float32), np.float32(1)
        now = Reading(state, zeros, np.float32("inf"))
        matched = np.float32(max(2 * self.annealing.info(state).energy, _LEAST_ENERGY))
        return MatchingState(
            now, now, np.int32(0), zeros, one, _FORCE * one, matched, zeros + 1, np.False_
        )

    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        state = fetched(state)
        if state.now.error <= 1 or state.rounds >= self.stopping.max_steps:
            return state, self.info(state)
        before, (state, response) = state.now.reached, self._solved(state)
        if state.predicted.any() and before.all() and state.now.reached.all():
            gained = np.log(state.now.reached / before) @ state.predicted
            gain = np.clip(gained / (state.predicted**2).sum(), *_GAINS)
            state = state._replace(gain=np.float32(gain))
        state = state._replace(rounds=state.rounds + np.int32(1))
        last = state.rounds == self.stopping.max_steps
        if state.now.error > (1 if last else _SETBACK) * state.best.error:
            state, response = self._solved(_taken_back(state))
        if (state.now.error <= 1 or last) and not state.trusted:
            state = self._read(state._replace(corrections=self._corrections(state)), response)
            state = state._replace(trusted=state.now.error <= _NEAR, best=state.now)
        if state.now.error <= 1 or last:
            return state, self.info(state)
        state = state._replace(best=min(state.now, state.best, key=lambda one: one.error))
        misses = self._misses(state, response) / state.gain
        aim = Aim(self._pores(state.labels), response.slopes, misses, self._tolerances)
        return self._moved(state, aim, np.float32(0 if temperature is None else temperature))

    def info(self, state: Any, proposals: int = 0, accepted: int = 0) -> Info:
        now = fetched(state.now)
        energy = self.annealing.info(now.annealing).energy
        return Info(energy, now.error, proposals, accepted, {"reached": now.reached})

    def outcomes(self, reached: np.ndarray) -> tuple[Outcome, ...]:
        pairs = zip(self.goals, reached.tolist(), strict=True)
        return tuple(goal.outcome(value, porosity_of(self.problem)) for goal, value in pairs)

    def _moved(self, state: MatchingState, aim: Aim, temperature: Any) -> tuple[Any, Info]:
        """The force grows while the sample lags, and gives way before its descriptors do."""
        inner, force, proposals, accepted = state.now.annealing, state.force, 0, 0
        pores, left = self._pores(np.arange(self.problem.phases)).astype(np.int32), 1.0
        for sweeps_left in reversed(range(_SWEEPS)):
            work = self.annealing, inner, temperature, aim.pull(pores, force)
            inner, info = fetched(call(_sweep, self.problem.size, *work))
            proposals, accepted = proposals + int(info.proposals), accepted + int(info.accepted)
            left, strain = aim.moved_to(self._pores(inner.labels)), info.energy / state.matched
            if left < _ARRIVED and strain < 1:
                break
            if strain > _MOST_STRAIN or not info.accepted:
                force = max(force / 2, _FORCE / 2)
            elif strain < 1 and left > sweeps_left / _SWEEPS + _ARRIVED:
                force = min(2 * force, _MOST_FORCE)
        state = state._replace(
            now=state.now._replace(annealing=inner),
            predicted=aim.predicted.astype(np.float32),
            force=np.float32(force if left > _ARRIVED else _FORCE),
        )
        return state, self.info(state, proposals, accepted)

    def _solved(self, state: MatchingState) -> tuple[MatchingState, Response]:
        """Along an axis that has no path, one is opened first."""
        probes = [goal.probe for goal in self.goals if goal.material is None]
        axes, labels = sorted({probe.axis for probe in probes}), state.labels
        paths = zip(axes, spanning(self._pores(labels), axes) if axes else (), strict=True)
        if blocked := [axis for axis, open_ in paths if not open_.any()]:
            for axis in blocked:
                labels = opened(labels, self.problem, axis)
            inner = state.now.annealing
            residuals = fetched(call(_recount, self.problem.size, self.annealing, labels))
            inner = inner._replace(labels=labels, residuals=residuals)
            state = state._replace(
                now=state.now._replace(annealing=inner), predicted=0 * state.predicted
            )
        parts: list[Any] = (
            [respond(self._pores(labels), np.array(self.sizes), probes)] if probes else []
        )
        for material, goals in itertools.groupby(self.goals[len(probes) :], lambda g: g.material):
            axes = [goal.axis for goal in goals]
            parts.append(composites.respond(labels, material, self._phases, self.sizes, axes))
        if len(parts) > 1:
            parts = [[np.concatenate(some, -1) for some in zip(*parts, strict=True)]]
        return self._read(state, response := Response(*parts[0])), response

    def _read(self, state: MatchingState, response: Response) -> MatchingState:
        reached = (response.values * state.corrections).astype(np.float32)
        error = np.max(abs(self._misses(state, response)) / self._tolerances)
        error = error if reached.all() else np.inf
        return state._replace(now=Reading(state.now.annealing, reached, np.float32(error)))

    def _misses(self, state: MatchingState, response: Response) -> np.ndarray:
        """In logarithms. Where no path could be opened, nothing can be gained."""
        wanted = [goal.conductance(porosity_of(self.problem)) for goal in self.goals]
        found = response.values * state.corrections
        return np.log(wanted / np.where(found > 0, found, wanted))

    def _corrections(self, state: MatchingState) -> np.ndarray:
        """One Stokes solve for each measured permeability, along the first axis that has it."""
        pores = self._pores(state.labels)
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

    @property
    def _phases(self) -> tuple[int, ...]:
        """Those whose voxels the pull moves about. Without pores, a composite's stronger ones."""
        return self.problem.pores or composites.stronger_phases(self.goals[0].material)

    def _pores(self, labels: np.ndarray) -> np.ndarray:
        first, *others = (labels == label for label in self._phases)
        return np.logical_or.reduce([first, *others]) if others else first

    def _prepare(self) -> None:
        self.annealing._prepare(len(self.goals))

    def _memory(self) -> int:
        solved = min(self.problem.size, MOST_VOXELS) * porosity_of(self.problem)
        tensors = max(
            goal.material._gradient_bytes(0) if goal.material else 0 for goal in self.goals
        )
        return int(
            _BYTES_PER_PORE_VOXEL * solved + (tensors + 2 * len(self.goals)) * self.problem.size
        )


def _taken_back(state: MatchingState) -> MatchingState:
    """At its best sample again, to try a shorter move with other random numbers."""
    inner = state.best.annealing._replace(step=state.now.annealing.step)
    now = state.best._replace(annealing=inner)
    return state._replace(
        now=now, gain=np.maximum(2 * state.gain, np.float32(2)), force=np.float32(_FORCE)
    )


@Kernel
def _recount(chain: AnnealingChain, labels: Any) -> Any:
    return chain.energy.recount(labels)


@Kernel
def _sweep(
    chain: AnnealingChain, state: AnnealingState, temperature: Any, pull: Pull
) -> tuple[AnnealingState, Info]:
    return chain.step(state, temperature, pull)
