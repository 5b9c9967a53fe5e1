"""Samplers in a row: what `build` returns, and how pipelines and hierarchies are put together."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.compiling import Kernel
from .._base.errors import InputError, checked_key
from .._base.labels import check_labels, check_shape
from .._base.tracing import array_module, is_traced
from .problem import Problem
from .samplers import AbstractChain, AbstractSampler, AbstractStart, runs_eagerly
from .stopping import Info, Stopping


def in_turn(problem: Problem, *samplers: AbstractSampler) -> "Stages":
    """One sampler that runs them all. If the last is a chain, so is this one."""
    for sampler in samplers:
        if not isinstance(sampler, AbstractSampler):
            raise InputError(
                f"make_sampler must return a jrecon.AbstractSampler; got {type(sampler).__name__}."
            )
    stages = tuple(stage for sampler in samplers for stage in sampler.stages)
    whole = Sampler(stages, problem.shape, problem.phases)
    return Chain(whole) if isinstance(stages[-1], AbstractChain) else whole


def stage_key(key: Array, number: Any) -> Array:
    return jax.random.fold_in(key, number)


def as_labels(stage: AbstractSampler, made: Any) -> Any:
    """What a stage made, as the next one takes it."""
    if jnp.issubdtype(made.dtype, jnp.floating):
        raise InputError(
            f"{type(stage).__name__} must give whole-number labels; got {made.dtype}. "
            "problem.round makes them from probabilities."
        )
    return made if made.dtype == np.uint8 else made.astype(np.uint8)


class Sampler(AbstractSampler):
    """Stages in a row. Each gets the labels of the one before, and a key of its own."""

    _stages: tuple[AbstractSampler, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    phases: int = eqx.field(static=True)

    @property
    def stages(self) -> tuple[AbstractSampler, ...]:
        return self._stages

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        made = self._up_to(len(self.stages), checked_key(key), labels)
        self.check_sample(made)
        return jnp.asarray(made)

    def check_sample(self, made: Any) -> None:
        """The last stage may be a user's own."""
        name = type(self.stages[-1]).__name__
        check_shape(made, self.shape, f"What {name} makes")
        if not is_traced(made):
            check_labels(made, self.phases, f"{name} must make labels, and not pixel values.")

    def shape_at(self, number: int) -> tuple[int, ...]:
        """Of the level that a stage belongs to."""
        chains = (stage for stage in self.stages[number:] if isinstance(stage, AbstractChain))
        return next((chain.problem.shape for chain in chains), self.shape)

    def _up_to(self, end: int, key: Array, labels: Array | None) -> Any:
        """The labels that stage `end` gets."""
        first = 0
        if labels is not None:
            starts = [n for n, stage in enumerate(self.stages) if isinstance(stage, AbstractStart)]
            first = starts[-1] + 1 if starts else 0
            if first == len(self.stages):
                raise InputError("This sampler takes no start image. Use annealing.")
            labels = self._checked(labels)
        for number, stage in enumerate(self.stages[first:end], first):
            own = stage_key(key, number)
            if not stage.traceable and is_traced(stage, own, labels):
                raise InputError(
                    f"{type(stage).__name__} runs on the host, so this sampler cannot be traced. "
                    "Call its `sample` outside jit and vmap, or use jrecon.reconstruct."
                )
            if stage.traceable:
                made = call(_sample, math.prod(self.shape_at(number)), stage, own, labels)
            else:
                made = stage.sample(own, labels)
            labels = as_labels(stage, made)
        return labels

    def _checked(self, labels: Any) -> Array:
        labels = labels if is_traced(labels) else np.asarray(labels)
        check_shape(labels, self.shape, "A start image")
        if not is_traced(labels):
            check_labels(labels, self.phases, "For pixel values, pass jrecon.read(array).labels.")
        return jnp.asarray(labels, jnp.uint8)


class Chain(AbstractChain):
    """Stages that end in a chain. `init` runs all before it, and `step` moves that chain on."""

    _whole: Sampler

    def __init__(self, whole: Sampler) -> None:
        self._whole = whole

    @property
    def stages(self) -> tuple[AbstractSampler, ...]:
        return self._whole.stages

    @property
    def _last(self) -> Any:
        return self.stages[-1]

    @property
    def problem(self) -> Problem:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._last.problem

    @property
    def stopping(self) -> Stopping:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._last.stopping

    @property
    def visited(self) -> float:
        return self._last.visited

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        return self._whole.sample(key, labels)

    def check_sample(self, made: Any) -> None:
        self._whole.check_sample(made)

    def shape_at(self, number: int) -> tuple[int, ...]:
        return self._whole.shape_at(number)

    def init(self, key: Array, labels: Array | None = None) -> Any:
        key, number = checked_key(key), len(self.stages) - 1
        labels = self._whole._up_to(number, key, labels)
        return call(init_kernel, self.problem.size, self._last, stage_key(key, number), labels)

    def step(self, state: Any, temperature: float | Array | None = None) -> tuple[Any, Info]:
        check_shape(state.labels, self._whole.shape, "Outside jax.vmap, the labels of a state")
        return call(_step, self.problem.size, self._last, state, checked_temperature(temperature))

    def info(self, state: Any) -> Info:
        return call(_info, self.problem.size, self._last, state)

    def inspect(self, info: Info) -> None:
        self._last.inspect(info)


Stages = Sampler | Chain


def checked_temperature(temperature: Any) -> Any:
    """As an array, so that another value compiles nothing."""
    if temperature is None:
        return None
    if np.ndim(temperature) != 0:
        raise InputError(
            f"A chain has one temperature; got shape {np.shape(temperature)}. For several, map "
            "over them with jax.vmap."
        )
    if is_traced(temperature):
        return jnp.asarray(temperature, jnp.float32)
    if not temperature >= 0:
        raise InputError(f"temperature must be a number of at least 0; got {temperature!r}.")
    return np.asarray(temperature, np.float32)


def call(kernel: Kernel, voxels: int, stage: AbstractSampler, *arguments: Any) -> Any:
    """A kernel of a stage: as it is if that runs eagerly, and else compiled."""
    if runs_eagerly(stage):
        return jax.device_put(kernel.function(stage, *arguments))
    return kernel.on(voxels)(stage, *arguments)


# Compiled, so that a call outside `jit` is quick too. Inside, these are inlined.
@Kernel
def _sample(stage: AbstractSampler, key: Array, labels: Array | None) -> Array:
    return stage.sample(key, labels)


@Kernel
def init_kernel(chain: AbstractChain, key: Array, labels: Array | None) -> Any:
    return jax.tree.map(array_module().asarray, chain.init(key, labels))


@Kernel
def _step(chain: AbstractChain, state: Any, temperature: Array | None) -> tuple[Any, Info]:
    return chain.step(state, temperature)


@Kernel
def _info(chain: AbstractChain, state: Any) -> Info:
    return chain.info(state)
