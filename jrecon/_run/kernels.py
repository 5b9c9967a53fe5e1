"""The compiled forms of a stage, each over a batch of chains that a mesh spreads over devices."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..methods.base import AbstractHostStage, AbstractIterativeStage, AbstractStage, Diagnostics


def _stage_key(key: Array, index: Any, number: np.ndarray) -> Array:
    return jax.random.fold_in(jax.random.fold_in(key, index), number)


@eqx.filter_jit
def init(
    stage: AbstractStage,
    key: Array,
    indices: np.ndarray,
    number: np.ndarray,
    previous: Any,
    mesh: Mesh | None,
) -> Any:
    """The labels; for an iterative stage, the first states and their diagnostics."""

    def one(index: Array, image: Array | None) -> Any:
        state = stage.init(_stage_key(key, index, number), image)
        return (
            (state, stage.diagnose(state)) if isinstance(stage, AbstractIterativeStage) else state
        )

    return _over_chains(one, mesh, indices, previous)


@eqx.filter_jit
def step(
    stage: AbstractIterativeStage, states: Any, running: np.ndarray, mesh: Mesh | None
) -> tuple[Any, Diagnostics]:
    """Advance the chains that are running, and keep the others as they are."""

    def one(state: Any, active: Array) -> tuple[Any, Diagnostics]:
        moved, report = stage.step(state)
        if len(running) > 1:
            moved = jax.tree.map(lambda new, old: jax.lax.select(active, new, old), moved, state)
        return moved, report

    return _over_chains(one, mesh, states, running)


def on_host(
    stage: AbstractHostStage,
    key: Array,
    indices: np.ndarray,
    number: np.ndarray,
    previous: Any,
    mesh: Mesh | None,
) -> np.ndarray:
    """As `init`, with a thread to drive each device."""

    def one(place: int) -> np.ndarray:
        image = None if previous is None else previous[place]
        own = stage
        if mesh is not None:
            device = mesh.devices[place % mesh.size]
            own = jax.tree.map(
                lambda x: jax.device_put(x, device) if isinstance(x, Array) else x, stage
            )
        return own.init(_stage_key(key, indices[place], number), image)

    if mesh is None:
        return np.stack([one(place) for place in range(len(indices))])
    with ThreadPoolExecutor(mesh.size) as pool:
        return np.stack(list(pool.map(one, range(len(indices)))))


def placed(tree: Any, mesh: Mesh | None, split: bool) -> Any:
    """On the devices: `split` by chains, or whole on each."""
    where = mesh and NamedSharding(mesh, PartitionSpec(*mesh.axis_names[:split]))
    return jax.tree.map(lambda x: jax.device_put(x, where) if eqx.is_array(x) else x, tree)


def _over_chains(function: Callable[..., Any], mesh: Mesh | None, *batched: Any) -> Any:
    """`vmap`; a lone chain goes without, as batched loops and gathers compile to slower code."""

    def local(*parts: Any) -> Any:
        if len(jax.tree.leaves(parts)[0]) > 1:
            return jax.vmap(function)(*parts)
        return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], parts)))

    if mesh is None:
        return local(*batched)
    chains = PartitionSpec(*mesh.axis_names)
    return jax.shard_map(local, mesh=mesh, in_specs=chains, out_specs=chains, check_vma=False)(
        *batched
    )
