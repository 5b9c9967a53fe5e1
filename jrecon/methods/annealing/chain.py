"""One annealing chain, as pure `init` and `step` functions."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import AbstractIterativeStage, Diagnostics
from ..ranks import take
from .blocked import apply_in_blocks
from .ledger import Excess, Ledger
from .proposals import Pool, Proposals, draw_flips, draw_swaps, first_visits
from .serial import apply_serially

_PROBES = 64
_HEAT = 0.01
"""The first temperature over the typical change in energy. Hotter starts only cost time."""


class ChainState(NamedTuple):
    labels: Array
    excess: Excess
    key: Array
    step: Array
    temperature: Array
    """At step zero."""


class Chain(AbstractIterativeStage):
    ledger: Ledger
    free: np.ndarray | None
    cooling: np.ndarray
    """The schedule at each step."""
    temperature: np.ndarray | None
    """None to estimate it from the start image."""
    swaps: bool = eqx.field(static=True)
    interface: bool = eqx.field(static=True)
    proposals_per_step: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)

    def init(self, key: Array, previous: Array | None) -> ChainState:
        assert previous is not None
        temperature = jnp.asarray(0 if self.temperature is None else self.temperature, jnp.float32)
        return ChainState(previous, self.ledger.recount(previous), key, jnp.int32(0), temperature)

    def step(self, state: ChainState) -> tuple[ChainState, Diagnostics]:
        canvas = self.ledger.canvas
        key = jax.random.fold_in(state.key, state.step)
        proposals = self._draw(key, state.labels)
        image, places = canvas.paint(state.labels), canvas.locate(proposals.sites)
        if self.temperature is None:
            typical = _HEAT * self._typical_cost(image, state.excess, places[:_PROBES])
            state = state._replace(temperature=jnp.where(state.step, state.temperature, typical))
        cooling = jnp.asarray(self.cooling)[jnp.minimum(state.step, len(self.cooling) - 1)]
        limits = state.temperature * cooling * proposals.allowance
        limits = jnp.where(proposals.valid[:, None], limits, -jnp.inf)
        work = self.ledger, image, state.excess, places
        if self.block_size == 1:
            image, excess, evaluated, accepted = apply_serially(*work, limits)
        else:
            image, excess, evaluated, accepted = apply_in_blocks(*work, limits, self.block_size)
        state = state._replace(labels=canvas.crop(image), excess=excess, step=state.step + 1)
        return state, self.diagnose(state)._replace(proposals=evaluated, accepted=accepted)

    def diagnose(self, state: ChainState) -> Diagnostics:
        energy, error = self.ledger.energy(state.excess), self.ledger.error(state.excess)
        return Diagnostics(energy, error, jnp.int32(0), jnp.int32(0))

    def labels(self, state: ChainState) -> Array:
        return state.labels

    def _draw(self, key: Array, labels: Array) -> Proposals:
        free = None if self.free is None else jnp.asarray(self.free)
        pool = Pool(labels, free, self.ledger.canvas.phases, self.interface, self.ledger.periodic)
        if not self.swaps:
            return draw_flips(key, pool, self.proposals_per_step)
        swaps = draw_swaps(key, pool, self.proposals_per_step)
        return swaps if self.interface else first_visits(swaps, labels.size)

    def _typical_cost(self, image: Array, excess: Excess, places: Array) -> Array:
        """The mean size of a change in energy. It is small at a good start, which so survives."""
        reach = jax.vmap(self.ledger.reach)(places)
        moves = jax.vmap(lambda one: self.ledger.propose(lambda at: take(image, at), one))(reach)
        return jnp.mean(jnp.abs(self.ledger.cost(excess, moves.changes)))
