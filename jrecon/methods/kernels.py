"""The compiled forms of a stage, each over a batch of chains."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from .base import AbstractIterativeStage, AbstractStage, Diagnostics


@eqx.filter_jit
def init(
    stage: AbstractStage, key: Array, indices: np.ndarray, number: np.ndarray, previous: Any
) -> Any:
    """The labels; for an iterative stage, the first states and their diagnostics."""

    def one(index: Array, image: Array | None) -> Any:
        state = stage.init(jax.random.fold_in(jax.random.fold_in(key, index), number), image)
        return (
            (state, stage.diagnose(state)) if isinstance(stage, AbstractIterativeStage) else state
        )

    return _over_chains(one, indices, previous)


@eqx.filter_jit
def step(
    stage: AbstractIterativeStage, states: Any, running: np.ndarray
) -> tuple[Any, Diagnostics]:
    """Advance the chains that are running, and keep the others as they are."""

    def one(state: Any, active: Array) -> tuple[Any, Diagnostics]:
        moved, report = stage.step(state)
        if len(running) > 1:
            moved = jax.tree.map(lambda new, old: jax.lax.select(active, new, old), moved, state)
        return moved, report

    return _over_chains(one, states, running)


def _over_chains(function: Callable[..., Any], *batched: Any) -> Any:
    """`vmap`; a lone chain goes without, as batched loops and gathers compile to slower code."""
    if len(jax.tree.leaves(batched)[0]) > 1:
        return jax.vmap(function)(*batched)
    return jax.tree.map(lambda x: x[None], function(*jax.tree.map(lambda x: x[0], batched)))
