"""Runs the stages of any method over a batch of chains, and decides when each chain stops."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from . import kernels
from .base import AbstractIterativeStage, Diagnostics, Plan, Stopping

_IMPROVEMENT = 0.01
_HOT_ACCEPTANCE = 0.2


@dataclasses.dataclass
class Trace:
    """How one chain went."""

    energy: list[float] = dataclasses.field(default_factory=list)
    proposals: list[int] = dataclasses.field(default_factory=list)
    level: list[int] = dataclasses.field(default_factory=list)
    stop_reason: str = "direct"


class Batch(NamedTuple):
    samples: np.ndarray
    traces: list[Trace]


class _Watch:
    """Follows one chain through one stage."""

    def __init__(self, stopping: Stopping, trace: Trace) -> None:
        self._stopping, self._trace = stopping, trace
        self._level = trace.level[-1] + 1 if trace.level else 0
        self._best, self._idle, self._steps = np.inf, 0, -1
        self.running = True

    def record(self, energy: float, error: float, proposals: int, accepted: int) -> None:
        self._trace.energy.append(energy)
        self._trace.proposals.append(proposals)
        self._trace.level.append(self._level)
        self._steps += 1
        # A hot chain is not stalled: it will move on once it has cooled.
        if energy < self._best * (1 - _IMPROVEMENT) or accepted > _HOT_ACCEPTANCE * proposals:
            self._best, self._idle = energy, 0
        else:
            self._idle += 1
        max_steps, tolerance, patience = self._stopping
        if error <= tolerance:
            self._stop("tolerance")
        elif self._idle >= patience:
            self._stop("stall")
        elif self._steps >= max_steps:
            self._stop("budget")

    def _stop(self, reason: str) -> None:
        self._trace.stop_reason, self.running = reason, False


def work(plans: Sequence[Plan]) -> int:
    """The units of progress in one sample: one for each stage and each step in its budget."""
    return sum(1 + (plan.stopping.max_steps if plan.stopping else 0) for plan in plans)


def run(
    plans: Sequence[Plan], key: Array, indices: np.ndarray, advance: Callable[[int], None]
) -> Batch:
    """Make the samples numbered `indices`. Sample i depends on `key` and i alone."""
    traces = [Trace() for _ in indices]
    labels = None
    for number, (stage, stopping, _) in enumerate(plans):
        labels = kernels.init(stage, key, indices.astype("u4"), np.array(number, "u4"), labels)
        if isinstance(stage, AbstractIterativeStage):
            assert stopping is not None
            labels = _iterate(stage, stopping, labels, traces, advance)
        jax.block_until_ready(labels)
        advance(1)
    return Batch(np.asarray(labels), traces)


def _iterate(
    stage: AbstractIterativeStage,
    stopping: Stopping,
    first: tuple[Any, Diagnostics | None],
    traces: list[Trace],
    advance: Callable[[int], None],
) -> Array:
    watches = [_Watch(stopping, trace) for trace in traces]
    stage = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, stage)
    (states, report), steps = first, 0
    if report is None:
        states, report = kernels.step(stage, states, np.ones(len(traces), bool))
    while True:
        rows = zip(*(column.tolist() for column in jax.device_get(report)), strict=True)
        for watch, row in zip(watches, rows, strict=True):
            if watch.running:
                watch.record(*row)
        running = np.array([watch.running for watch in watches])
        if not running.any():
            advance(stopping.max_steps - steps)
            return stage.labels(states)
        states, report = kernels.step(stage, states, running)
        steps += 1
        advance(1)
