"""Takes a batch of chains through the stages of any method, and decides when each chain stops.

A `Position` is immutable and says all there is to know, so it can be stored at any moment.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..methods.base import AbstractHostStage, AbstractIterativeStage, Diagnostics, Plan, Stopping
from . import kernels

REASONS = ("direct", "tolerance", "stall", "budget")
_IMPROVEMENT = 0.01
_HOT_ACCEPTANCE = 0.2


class Watch(NamedTuple):
    """How each chain is doing in the present stage."""

    steps: np.ndarray
    best: np.ndarray
    idle: np.ndarray
    running: np.ndarray


class Row(NamedTuple):
    """One step of each chain."""

    level: np.ndarray
    energy: np.ndarray
    proposals: np.ndarray
    running: np.ndarray


class Position(NamedTuple):
    number: int
    """Of the stage that is next or, with a `watch`, under way."""
    carried: Any
    """The labels from the stage before or, with a `watch`, the states."""
    watch: Watch | None
    history: tuple[Row, ...]
    reasons: np.ndarray
    """Why each chain last stopped, as an index into `REASONS`."""


class Driver:
    """Sample i depends on the key and i alone."""

    def __init__(self, plans: Sequence[Plan], key: Array, mesh: Mesh | None = None) -> None:
        # An iterative stage's arrays are sent to the devices once, and not at every step.
        self.plans = [
            plan._replace(stage=kernels.placed(plan.stage, mesh, False)) if plan.stopping else plan
            for plan in plans
        ]
        self.mesh, self._key, self.key_kind = mesh, key, jax.random.key_impl(key)

    def begin(self, indices: np.ndarray) -> Position:
        return Position(0, None, None, (), np.zeros(len(indices), int))

    def finished(self, position: Position) -> bool:
        return position.number == len(self.plans)

    def share_done(self, position: Position) -> float:
        """Each stage counts one, and so does each step in its budget."""
        units = [1 + (plan.stopping.max_steps if plan.stopping else 0) for plan in self.plans]
        steps = 0 if position.watch is None else int(position.watch.steps.max())
        return (sum(units[: position.number]) + steps) / sum(units)

    def advance(self, indices: np.ndarray, position: Position) -> Position:
        """Make one call of a kernel."""
        number, carried, watch = position[:3]
        stage, stopping, _ = self.plans[number]
        arguments = self._key, indices.astype("u4"), np.array(number, "u4"), carried, self.mesh
        if isinstance(stage, AbstractHostStage):
            return self._after(position, kernels.on_host(stage, *arguments))
        if not isinstance(stage, AbstractIterativeStage):
            return self._after(position, kernels.init(stage, *arguments))
        report = None
        if watch is None:
            carried, report = kernels.init(stage, *arguments)
            ones = np.ones(len(indices), int)
            watch = Watch(-ones, np.inf * ones, 0 * ones, ones > 0)
        if report is None:
            carried, report = kernels.step(stage, carried, watch.running, self.mesh)
        assert stopping is not None
        report = jax.device_get(report)
        level = sum(plan.stopping is not None for plan in self.plans[:number])
        row = Row(np.full(len(indices), level), report.energy, report.proposals, watch.running)
        moved, reasons = _judge(watch, report, stopping)
        reasons = np.where(watch.running, reasons, position.reasons)
        position = Position(number, carried, moved, (*position.history, row), reasons)
        return position if moved.running.any() else self._after(position, stage.labels(carried))

    def run(self, indices: np.ndarray) -> Position:
        position = self.begin(indices)
        while not self.finished(position):
            position = self.advance(indices, position)
        return position

    def blank_states(self, indices: np.ndarray, number: int) -> Any:
        """The shapes and types of what an iterative stage carries."""
        stage, _, level = self.plans[number]
        assert level is not None
        previous = jax.ShapeDtypeStruct((len(indices), *level.shape), "u1") if number else None
        arguments = self._key, indices.astype("u4"), np.array(number, "u4"), previous, self.mesh
        return eqx.filter_eval_shape(kernels.init, stage, *arguments)[0]

    def _after(self, position: Position, labels: Any) -> Position:
        last = position.number + 1 == len(self.plans)
        labels = np.asarray(labels) if last else jax.block_until_ready(labels)
        return position._replace(number=position.number + 1, carried=labels, watch=None)


def _judge(watch: Watch, report: Diagnostics, stopping: Stopping) -> tuple[Watch, np.ndarray]:
    energy, error, proposals, accepted = (np.asarray(column, float) for column in report)
    # A hot chain is not stalled: it will move on once it has cooled.
    moving = (energy < watch.best * (1 - _IMPROVEMENT)) | (accepted > _HOT_ACCEPTANCE * proposals)
    steps, idle = watch.steps + 1, np.where(moving, 0, watch.idle + 1)
    ends = [error <= stopping.tolerance, idle >= stopping.patience, steps >= stopping.max_steps]
    reasons = np.select(ends, [1, 2, 3])
    best = np.where(moving, energy, watch.best)
    return Watch(steps, best, idle, watch.running & (reasons == 0)), reasons
