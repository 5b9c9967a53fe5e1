"""The compiled forms of a stage, each over a batch of samples that a mesh spreads over devices.

For one sample of a stage that runs eagerly, each is called as a plain function.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._base.compiling import Kernel
from .._base.tracing import array_module
from ..methods.samplers import AbstractChain, AbstractSampler
from ..methods.stages import as_labels, stage_key
from ..methods.stopping import Info


@Kernel
def _key(key: Array, index: Array, number: Array) -> Array:
    return stage_key(jax.random.fold_in(key, index), number)


@Kernel
def sample(
    stage: AbstractSampler,
    key: Array,
    indices: np.ndarray,
    number: np.ndarray,
    previous: Any,
    mesh: Mesh | None,
) -> Array:
    """The labels that stage `number` makes for each of the samples `indices`."""

    def one(stage: AbstractSampler, index: Array, labels: Array | None) -> Array:
        return as_labels(stage, stage.sample(_key.on(0)(key, index, number), labels))

    return _over_samples(one, mesh, stage, indices, previous)


@Kernel
def init(
    chain: AbstractChain,
    key: Array,
    indices: np.ndarray,
    number: np.ndarray,
    previous: Any,
    mesh: Mesh | None,
) -> tuple[Any, Info]:
    """As `sample`, the first states of a chain."""

    def one(chain: AbstractChain, index: Array, labels: Array | None) -> tuple[Any, Info]:
        state = chain.init(_key.on(0)(key, index, number), labels)
        state = jax.tree.map(array_module().asarray, state)
        return state, chain.info(state)

    return _over_samples(one, mesh, chain, indices, previous)


@Kernel
def step(
    chain: AbstractChain, states: Any, running: np.ndarray, mesh: Mesh | None
) -> tuple[Any, Info]:
    """Advance the chains that are running, and keep the others as they are."""

    def one(chain: AbstractChain, state: Any, active: Array) -> tuple[Any, Info]:
        moved, info = chain.step(state, None)
        if len(running) > 1:
            moved = jax.tree.map(lambda new, old: jnp.where(active, new, old), moved, state)
        return moved, info

    return _over_samples(one, mesh, chain, states, running)


def sample_on_host(
    stage: AbstractSampler,
    key: Array,
    indices: np.ndarray,
    number: np.ndarray,
    previous: Any,
    mesh: Mesh | None,
) -> np.ndarray:
    """As `sample`, for a stage that cannot be traced, with a thread to drive each device."""
    keys = [_key.on(0)(key, index, number) for index in indices]

    def one(place: int) -> np.ndarray:
        labels = None if previous is None else previous[place]
        own = stage
        if mesh is not None:
            device = mesh.devices[place % mesh.size]
            own = jax.tree.map(
                lambda x: jax.device_put(x, device) if isinstance(x, Array) else x, stage
            )
        return as_labels(stage, np.asarray(own.sample(keys[place], labels)))

    if mesh is None:
        return np.stack([one(place) for place in range(len(indices))])
    with ThreadPoolExecutor(mesh.size) as pool:
        return np.stack(list(pool.map(one, range(len(indices)))))


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Whole on each device."""
    return _placed(tree, mesh and NamedSharding(mesh, PartitionSpec()))


def sharded(tree: Any, mesh: Mesh | None) -> Any:
    """Split over the devices by samples."""
    return _placed(tree, mesh and NamedSharding(mesh, PartitionSpec(*mesh.axis_names)))


def _placed(tree: Any, where: NamedSharding | None) -> Any:
    return jax.tree.map(lambda x: jax.device_put(x, where) if eqx.is_array(x) else x, tree)


def _over_samples(
    function: Callable[..., Any], mesh: Mesh | None, stage: AbstractSampler, *batched: Any
) -> Any:
    """`vmap`; a lone sample goes without, as batched loops and gathers compile to slower code."""
    xp = array_module()

    def local(stage: AbstractSampler, parts: tuple[Any, ...]) -> Any:
        one = functools.partial(function, stage)
        if len(jax.tree.leaves(parts)[0]) > 1:
            return jax.vmap(one)(*parts)
        made = one(*jax.tree.map(lambda x: xp.asarray(x)[0], parts))
        return jax.tree.map(lambda x: xp.asarray(x)[None], made)

    if mesh is None:
        return local(stage, batched)
    arrays, rest = eqx.partition(stage, eqx.is_array)
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    spread = jax.shard_map(
        lambda arrays, parts: local(eqx.combine(arrays, rest), parts),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )
    return spread(arrays, batched)
