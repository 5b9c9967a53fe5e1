"""Takes a batch of samples through the stages of a sampler, one kernel call at a time.

It makes the calls that the sampler's own `sample` makes, but from the host, so that a run can
report and be cut off. A `Position` is immutable and says all there is to know, so it can be stored
at any moment.
"""

import contextlib
import functools
import math
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from .._base.compiling import Kernel
from .._base.errors import InputError, warn
from .._base.threads import submit
from ..methods.matching.chain import MatchingChain
from ..methods.samplers import AbstractChain, runs_eagerly, steps_on_host
from ..methods.stages import Stages, as_labels
from ..methods.stopping import REASONS, Convergence
from . import kernels
from .slabs import on_host

_COMPILING, _CALL = 1, 0.01
_PASS, _STEP = 1e-7, 3e-7
"""Seconds, and seconds per voxel. Only their ratios count."""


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
    reached: np.ndarray | None = None
    """What steering last found of each sample's transport."""

    @property
    def labels(self) -> Any:
        return self.carried if self.convergence is None else self.carried.labels


class Driver:
    """Sample i depends on the key and i alone."""

    def __init__(
        self, sampler: Stages, key: Array, mesh: Mesh | None = None, slabs: Mesh | None = None
    ) -> None:
        """The devices of `mesh` share a batch, or those of `slabs` each sample."""
        self._slabs = slabs
        self.stages, self.mesh, self.key, self._sampler = sampler.stages, mesh, key, sampler
        self.chains = {n: s for n, s in enumerate(self.stages) if isinstance(s, AbstractChain)}
        # A chain's arrays are sent to the devices once, and not at every step.
        self._placed = functools.cache(lambda number: kernels.replicated(self.chains[number], mesh))
        self._voxels = [math.prod(sampler.shape_at(n)) for n in range(len(self.stages))]
        self._compiling: dict[tuple[Kernel, int], Future[Any]] = {}
        self._most_at_once: int | None = None

    def compile_ahead(
        self, pool: ThreadPoolExecutor, indices: np.ndarray, position: Position
    ) -> None:
        """Start on the kernels that lie ahead, so that every core compiles.

        A kernel is left to its first call if it fails here, so that the error comes from there.
        """
        if self.mesh or self._slabs or self._compiling:
            return

        def start(kernel: Kernel, number: int, *batched: Any) -> Any:
            traced = self._trace(kernel, number, *batched)
            self._compiling[kernel, number] = submit(pool, lambda: traced.lower().compile())
            return traced.out_info

        def prepare(number: int) -> None:
            # One at a time, since most levels find their kernel compiled for the one before.
            with lock:
                self.stages[number]._prepare()

        lock = threading.Lock()
        labels = None if position.carried is None else position.labels
        with contextlib.suppress(Exception):
            for number in range(position.stage, len(self.stages)):
                if self._eager(number, len(indices)):
                    if number in self.chains and self.chains[number].stopping.max_steps > 0:
                        self._compiling[kernels.step, number] = submit(pool, prepare, number)
                    labels = jax.ShapeDtypeStruct((1, *self._sampler.shape_at(number)), np.uint8)
                elif number in self.chains:
                    states, _ = start(kernels.init, number, indices, labels)
                    if self.chains[number].stopping.max_steps > 0:
                        start(kernels.step, number, states, np.ones(len(indices), bool))
                    labels = jax.ShapeDtypeStruct(states.labels.shape, np.uint8)
                elif self.stages[number].traceable:
                    labels = start(kernels.sample, number, indices, labels)
                else:
                    break

    def begin(self, indices: np.ndarray) -> Position:
        return Position(0, None, None, (), np.zeros(len(indices), int))

    def finished(self, position: Position) -> bool:
        return position.stage == len(self.stages)

    def share_done(self, position: Position) -> float:
        """Of the time that the whole budget would take, by a rough model."""
        spent = self._seconds[: position.stage, 0].sum()
        if position.convergence is not None:
            whole, begin, step = self._seconds[position.stage]
            spent += min(begin + step * position.convergence.steps.max(), whole)
        return float(spent / self._seconds[:, 0].sum())

    @functools.cached_property
    def _seconds(self) -> np.ndarray:
        """For each stage: in all, to begin, and for a step."""
        rows = []
        for number, voxels in enumerate(self._voxels):
            chain = self.chains.get(number)
            begin = _COMPILING + _PASS * voxels
            step = _CALL + _STEP * voxels * chain.visited if chain else 0
            rows.append([begin + step * int(chain.stopping.max_steps if chain else 0), begin, step])
        return np.array(rows)

    def advance(self, indices: np.ndarray, position: Position) -> Position:
        """Make one call of a kernel."""
        number, carried, convergence = position[:3]
        if not (self.stages[number].traceable or steps_on_host(self.stages[number])):
            arguments = self._arguments(kernels.sample, number, indices, carried)
            return self._after(position, kernels.sample_on_host(*arguments))
        if number not in self.chains:
            return self._after(position, self._call(kernels.sample, number, indices, carried))
        chain = self.chains[number]
        if convergence is None:
            carried, info = self._call(kernels.init, number, indices, carried)
            convergence = Convergence.before_start(indices.shape)
        else:
            carried, info = self._call(kernels.step, number, carried, convergence.running)
        info, running = jax.device_get(info), convergence.running
        chain.inspect(info)
        convergence = convergence.after(info, chain.stopping)
        _check_energy(chain, carried, convergence)
        level = np.full(len(indices), list(self.chains).index(number))
        history = *position.history, Record(level, info.energy, info.proposals, running)
        reached = info.details["reached"] if isinstance(chain, MatchingChain) else None
        position = Position(number, carried, convergence, history, convergence.reason, reached)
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
        labels = jax.ShapeDtypeStruct((len(indices), *self.chains[number].problem.shape), np.uint8)
        if steps_on_host(self.stages[number]):
            return self._call(kernels.init, number, indices, np.zeros(labels.shape, np.uint8))[0]
        return self._trace(kernels.init, number, indices, labels if number else None).out_info[0]

    def _eager(self, number: int, count: int) -> bool:
        stage, alone = self.stages[number], count == 1 and not (self.mesh or self._slabs)
        return steps_on_host(stage) or (alone and runs_eagerly(stage))

    def _sized(self, kernel: Kernel, number: int) -> Kernel:
        return kernel.on(self._voxels[number])

    def _trace(self, kernel: Kernel, number: int, *batched: Any) -> Any:
        return self._sized(kernel, number).trace(*self._arguments(kernel, number, *batched))

    def _call(self, kernel: Kernel, number: int, *batched: Any) -> Any:
        """A kernel on the `batched` arguments, in parts if the devices lack room for all."""
        if (compiling := self._compiling.get((kernel, number))) and not compiling.cancelled():
            compiling.exception()
        sized, count = self._sized(kernel, number), len(jax.tree.leaves(batched)[0])
        if self._eager(number, count):
            own = jax.device_get(batched) if count > 1 or self.mesh or self._slabs else batched
            each = (jax.tree.map(itemgetter(slice(n, n + 1)), own) for n in range(count))
            made = [kernel.function(*self._arguments(kernel, number, *one)) for one in each]
            return jax.tree.map(lambda *x: np.concatenate(x), *made) if made[1:] else made[0]
        if self._slabs:
            with jax.set_mesh(self._slabs):
                made = sized(*self._arguments(kernel, number, *batched))
            # Every process then holds the whole position, and any may be cut off and store it.
            return on_host(made) if self._slabs.is_multi_process else jax.block_until_ready(made)
        devices = self.mesh.size if self.mesh else 1
        while True:
            size = min(self._most_at_once or count, count)
            try:
                if size == count:
                    return jax.block_until_ready(sized(*self._arguments(kernel, number, *batched)))
                parts = (
                    jax.tree.map(itemgetter(slice(first, first + size)), batched)
                    for first in range(0, count, size)
                )
                made = [sized(*self._arguments(kernel, number, *part)) for part in parts]
                return jax.block_until_ready(jax.tree.map(lambda *x: jnp.concatenate(x), *made))
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error) or size <= devices:
                    raise
            self._most_at_once = -(-size // (2 * devices)) * devices
            warn(f"{size} samples at once ran out of memory. Going on with {self._most_at_once}.")

    def _arguments(self, kernel: Kernel, number: int, first: Any, second: Any) -> tuple[Any, ...]:
        """A step takes the states and which are running; any other, the indices and the labels."""
        eager = self._eager(number, len(jax.tree.leaves(first)[0]))
        placed = number in self.chains and not (eager or self._slabs)
        stage = self._placed(number) if placed else self.stages[number]
        mesh = None if eager else self.mesh
        if kernel is kernels.step:
            return stage, first, second, mesh
        return stage, self.key, first.astype("u4"), np.array(number, "u4"), second, mesh

    def _after(self, position: Position, labels: Any) -> Position:
        following = position.stage + 1
        if following == len(self.stages):
            labels = np.asarray(labels)
            self._sampler.check_sample(labels[0])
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
