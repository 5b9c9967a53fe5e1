"""Takes a batch of samples through the stages of a sampler, one kernel call at a time.

It makes the calls that the sampler's own `sample` makes, but from the host, so that a run can
report and be cut off. A `Position` is immutable and says all there is to know, so it can be stored
at any moment.
"""

import contextlib
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.compiling import Kernel
from .._base.errors import InputError
from ..methods.samplers import AbstractChain
from ..methods.stages import Stages, as_labels
from ..methods.stopping import REASONS, Convergence
from . import kernels
from .threads import submit


class Record(NamedTuple):
    """One step of each chain of a batch."""

    level: np.ndarray
    energy: np.ndarray
    proposals: np.ndarray
    running: np.ndarray


class Position(NamedTuple):
    stage: int
    """The number of the one that is next or, with a `convergence`, under way."""
    carried: Any
    """The labels from the stage before or, with a `convergence`, the chains' states."""
    convergence: Convergence | None
    history: tuple[Record, ...]
    reasons: np.ndarray
    """Why each chain last stopped, as an index into `REASONS`."""

    @property
    def labels(self) -> Any:
        return self.carried if self.convergence is None else self.carried.labels


class Driver:
    """Sample i depends on the key and i alone."""

    def __init__(self, sampler: Stages, key: Array, mesh: Mesh | None = None) -> None:
        self.stages, self.mesh, self.key, self._sampler = sampler.stages, mesh, key, sampler
        self.chains = {n: s for n, s in enumerate(self.stages) if isinstance(s, AbstractChain)}
        # A chain's arrays are sent to the devices once, and not at every step.
        self._placed = {n: kernels.replicated(chain, mesh) for n, chain in self.chains.items()}
        self._compiling: dict[tuple[Kernel, int], Future[Any]] = {}

    def compile_ahead(
        self, pool: ThreadPoolExecutor, indices: np.ndarray, position: Position
    ) -> None:
        """Start on the kernels that lie ahead, so that every core compiles.

        A kernel is left to its first call if it fails here, so that the error comes from there.
        """
        if self.mesh is not None or self._compiling:
            return

        def start(kernel: Kernel, number: int, *arguments: Any) -> Any:
            traced = kernel.on(self._sampler.voxels_at(number)).trace(*arguments)
            self._compiling[kernel, number] = submit(pool, lambda: traced.lower().compile())
            return traced.out_info

        labels = None if position.carried is None else position.labels
        with contextlib.suppress(Exception):
            for number in range(position.stage, len(self.stages)):
                stage, arguments = self.stages[number], self._arguments(indices, number, labels)
                if number in self.chains:
                    states, _ = start(kernels.init, number, self._placed[number], *arguments)
                    if self.chains[number].stopping.max_steps > 0:
                        running = np.ones(len(indices), bool)
                        start(kernels.step, number, self._placed[number], states, running, None)
                    labels = jax.ShapeDtypeStruct(states.labels.shape, np.uint8)
                elif stage.traceable:
                    labels = start(kernels.sample, number, stage, *arguments)
                else:
                    break

    def begin(self, indices: np.ndarray) -> Position:
        return Position(0, None, None, (), np.zeros(len(indices), int))

    def finished(self, position: Position) -> bool:
        return position.stage == len(self.stages)

    def share_done(self, position: Position) -> float:
        """Each stage counts one, and so does each step in its budget."""
        units = np.ones(len(self.stages))
        units[list(self.chains)] += [chain.stopping.max_steps for chain in self.chains.values()]
        steps = 0 if position.convergence is None else position.convergence.steps.max()
        return float((units[: position.stage].sum() + steps) / units.sum())

    def advance(self, indices: np.ndarray, position: Position) -> Position:
        """Make one call of a kernel."""
        number, carried, convergence = position[:3]
        arguments = self._arguments(indices, number, carried)
        if number not in self.chains:
            stage = self.stages[number]
            if not stage.traceable:
                return self._after(position, kernels.sample_on_host(stage, *arguments))
            return self._after(position, self._call(kernels.sample, number, stage, *arguments))
        chain, placed = self.chains[number], self._placed[number]
        if convergence is None:
            carried, info = self._call(kernels.init, number, placed, *arguments)
            convergence = Convergence.before_start(indices.shape)
        else:
            carried, info = self._call(
                kernels.step, number, placed, carried, convergence.running, self.mesh
            )
        info, running = jax.device_get(info), convergence.running
        chain.inspect(info)
        convergence = convergence.after(info, chain.stopping)
        _check_energy(chain, carried, convergence)
        level = np.full(len(indices), list(self.chains).index(number))
        history = *position.history, Record(level, info.energy, info.proposals, running)
        position = Position(number, carried, convergence, history, convergence.reason)
        if convergence.running.any():
            return position
        return self._after(position, as_labels(chain, carried.labels))

    def run(self, indices: np.ndarray) -> Position:
        position = self.begin(indices)
        while not self.finished(position):
            position = self.advance(indices, position)
        return position

    def blank_states(self, indices: np.ndarray, number: int) -> Any:
        """The shapes and types of what a chain carries."""
        chain = self._placed[number]
        labels = jax.ShapeDtypeStruct((len(indices), *chain.problem.shape), np.uint8)
        arguments = self._arguments(indices, number, labels if number else None)
        return kernels.init.on(chain.problem.size).trace(chain, *arguments).out_info[0]

    def _call(self, kernel: Kernel, number: int, *arguments: Any) -> Any:
        if (compiling := self._compiling.get((kernel, number))) and not compiling.cancelled():
            compiling.exception()
        return kernel.on(self._sampler.voxels_at(number))(*arguments)

    def _arguments(self, indices: np.ndarray, number: int, labels: Any) -> tuple[Any, ...]:
        return self.key, indices.astype("u4"), np.array(number, "u4"), labels, self.mesh

    def _after(self, position: Position, labels: Any) -> Position:
        following = position.stage + 1
        if following == len(self.stages):
            labels = np.asarray(labels)
            self._sampler.check_sample(labels[0])
        labels = jax.block_until_ready(labels)
        return position._replace(stage=following, carried=labels, convergence=None)


def _check_energy(chain: AbstractChain, states: Any, convergence: Convergence) -> None:
    failed = np.flatnonzero(convergence.reason == REASONS.index("nan"))
    if not failed.size:
        return
    target, labels = chain.problem.target, np.asarray(states.labels)[failed[0]]
    pairs = zip(
        target.terms, target.residuals(labels, periodic=chain.problem.periodic), strict=True
    )
    names = [term.descriptor.name for term, residual in pairs if not np.isfinite(residual).all()]
    raise InputError(
        f"The energy must be a number, but is NaN at step {convergence.steps[failed[0]]}, because "
        f"of {', '.join(names) or type(chain).__name__}. It must be finite on any image, noise "
        "included: guard its roots, logarithms and divisions."
    )
