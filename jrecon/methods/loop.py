"""The one loop that steps a chain until its stopping rule ends it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._base.compiling import Kernel
from .._base.tracing import is_tracing
from .stopping import MOST_STEPS, Convergence, Info, Stopping

RECORDED = 64
"""The most steps of one call whose reports are kept."""
NO_LIMIT = np.int32(MOST_STEPS)


class Steps(NamedTuple):
    """Where some steps have left a chain."""

    state: Any
    convergence: Convergence
    infos: Info
    """The report of each step, on a first axis. Entries beyond the last step are blank."""


def run_steps(
    step: Callable[[Any], tuple[Any, Info]],
    stopping: Stopping,
    state: Any,
    convergence: Convergence,
    count: Any,
) -> Steps:
    """Take `count` steps, or fewer if the chain ends. Under a trace the loop is compiled too."""
    first = convergence.steps
    if is_tracing():
        step = jax.jit(functools.partial(step))  # It is then traced once, though used twice.

    def one_more(steps: Steps) -> Steps:
        state, info = step(steps.state)
        return Steps(state, *_recorded(steps.convergence, steps.infos, info, stopping, first))

    def goes_on(steps: Steps) -> Any:
        return steps.convergence.running & (steps.convergence.steps - first < count)

    if is_tracing():
        blank = _blank(jax.eval_shape(step, state)[1])
        return lax.while_loop(goes_on, one_more, Steps(state, convergence, blank))
    steps: Any = Steps(state, convergence, None)  # pyright: ignore[reportArgumentType]
    for _ in range(count):
        if not jax.device_get(steps.convergence).running:
            break
        steps = one_more(steps)
    return steps


def first_step(info: Info, stopping: Stopping) -> tuple[Convergence, Info]:
    """How a chain stands after the report on its first state, and the record of that report."""
    before = Convergence.before_start()
    return _recorded(before, None, info, stopping, before.steps)


def _recorded(*arguments: Any) -> tuple[Convergence, Info]:
    return _record.once_on(0)(*arguments)


@Kernel
def _record(
    convergence: Convergence, infos: Info | None, info: Info, stopping: Stopping, first: Any
) -> tuple[Convergence, Info]:
    def entered(rows: Any, row: Any) -> Any:
        return lax.dynamic_update_index_in_dim(rows, row, convergence.steps - first, 0)

    return convergence.after(info, stopping), jax.tree.map(entered, infos or _blank(info), info)


def _blank(info: Any) -> Info:
    return jax.tree.map(lambda leaf: jnp.zeros_like(leaf, shape=(RECORDED, *jnp.shape(leaf))), info)
