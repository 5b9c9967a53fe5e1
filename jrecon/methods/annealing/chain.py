"""One annealing chain, as pure `init` and `step` functions."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.bits import take
from .. import ternary
from ..base import AbstractIterativeStage, Diagnostics
from . import proposals as draw
from .blocked import apply_in_blocks
from .energy import Excess, Ledger
from .serial import apply_serially

_PROBES = 64
_HEAT = 0.01
"""The first temperature over the typical change in energy. Hotter starts only cost time."""


class ChainState(NamedTuple):
    labels: Array
    excess: Excess
    sites: Array | None
    """Flat positions of the voxels that may change; None for all."""
    key: Array
    step: Array
    temperature: Array
    """At step zero."""


class Chain(AbstractIterativeStage):
    ledger: Ledger
    sites: np.ndarray | None
    gray_parents: int | None = eqx.field(static=True)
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
        sites = None if self.sites is None else jnp.asarray(self.sites)
        if self.gray_parents is not None:
            sites = ternary.children(ternary.coarsen(previous), self.gray_parents).ravel()
        return ChainState(
            previous, self.ledger.recount(previous), sites, key, jnp.int32(0), temperature
        )

    def step(self, state: ChainState) -> tuple[ChainState, Diagnostics]:
        canvas = self.ledger.canvas
        key = jax.random.fold_in(state.key, state.step)
        image = canvas.paint(state.labels)
        proposals = self._draw(key, state, image)
        places = canvas.locate(proposals.sites)
        if self.temperature is None:
            temperature = jax.lax.cond(
                state.step == 0,
                lambda: _HEAT * self._typical_cost(image, state.excess, places[:_PROBES]),
                lambda: state.temperature,
            )
            state = state._replace(temperature=temperature)
        cooling = jnp.asarray(self.cooling)[jnp.minimum(state.step, len(self.cooling) - 1)]
        limits = state.temperature * cooling * proposals.allowance
        limits = jnp.where(proposals.valid[:, None], limits, -jnp.inf)
        work = self.ledger, image, state.excess, places
        if self.block_size == 1 and self.ledger.incremental:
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

    def _draw(self, key: Array, state: ChainState, image: Array) -> draw.Proposals:
        canvas, sites = self.ledger.canvas, state.sites
        labels = state.labels.ravel() if sites is None else take(state.labels.ravel(), sites)
        if not self.interface:
            weights = jnp.ones_like(labels)
        elif sites is None:
            weights = draw.unlike_neighbours(state.labels, self.ledger.periodic).ravel()
        else:
            weights = draw.unlike_neighbours_at(canvas, image, sites)
        pool = draw.Pool(labels, weights, canvas.phases, len(canvas.shape) if self.interface else 1)
        drawn = (draw.draw_swaps if self.swaps else draw.draw_flips)(
            key, pool, self.proposals_per_step
        )
        if self.swaps and not self.interface:
            drawn = draw.first_visits(drawn, labels.size)
        return drawn if sites is None else drawn._replace(sites=take(sites, drawn.sites))

    def _typical_cost(self, image: Array, excess: Excess, places: Array) -> Array:
        """The mean size of a change in energy. It is small at a good start, which so survives."""

        def cost(place: Array) -> Array:
            move = self.ledger.propose_on(image, excess, self.ledger.reach(place))
            return self.ledger.cost(excess, move.changes)

        return jnp.mean(jnp.abs(jax.lax.map(cost, places)))
