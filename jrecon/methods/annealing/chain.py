"""One annealing chain, as pure `init` and `step` functions."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.bits import take
from ...descriptors.incremental import flat_change
from ..problem import Problem
from ..samplers import AbstractChain
from ..stopping import Info, Stopping
from ..threshold import with_fixed
from . import proposals as draw
from .blocked import apply_in_blocks
from .energy import Residuals, TrackedEnergy
from .serial import apply_serially

_PROBES = 64
_BYTES_PER_ENTRY = 64
"""Of a change, in the blocked kernel."""
_HEAT = 0.01
"""The first temperature over the typical change in energy. Hotter starts only cost time."""


class AnnealingState(NamedTuple):
    labels: Array
    residuals: Residuals
    sites: Array | None
    """Flat positions of the voxels that may change; None for all."""
    key: Array
    step: Array
    temperature: Array
    """What the schedule multiplies. If it is to be estimated, it is zero until then."""


class AnnealingChain(AbstractChain):
    problem: Problem
    stopping: Stopping
    energy: TrackedEnergy
    cooling: np.ndarray
    """The schedule at each step."""
    temperature: np.ndarray | None
    """None to estimate it, at the first step that follows the schedule."""
    swaps: bool = eqx.field(static=True)
    interface: bool = eqx.field(static=True)
    proposals_per_step: int = eqx.field(static=True)
    block_size: int = eqx.field(static=True)

    @property
    def visited(self) -> float:
        return self.energy.constraint.free / self.problem.size

    def init(self, key: Array, labels: Array | None = None) -> AnnealingState:
        assert labels is not None, "a start stage comes before the chain"
        labels = with_fixed(labels, self.problem.fixed)
        temperature = jnp.asarray(0 if self.temperature is None else self.temperature, jnp.float32)
        residuals, sites = self.energy.recount(labels), self.energy.constraint.sites(labels)
        return AnnealingState(labels, residuals, sites, key, jnp.int32(0), temperature)

    def step(
        self, state: AnnealingState, temperature: float | Array | None = None
    ) -> tuple[AnnealingState, Info]:
        canvas = self.energy.canvas
        image = canvas.paint(state.labels)
        proposals = self._draw(jax.random.fold_in(state.key, state.step), state, image)
        places = canvas.locate(proposals.sites)
        if temperature is None:
            state = state._replace(temperature=self._first_temperature(state, image, places))
            cooling = jnp.asarray(self.cooling)[jnp.minimum(state.step, len(self.cooling) - 1)]
            temperature = state.temperature * cooling
        limits = jnp.where(proposals.valid[:, None], temperature * proposals.allowance, -jnp.inf)
        # Decisions have no derivative, and the kernels' loops would not pass one.
        work = jax.lax.stop_gradient((self.energy, image, state.residuals, places, limits))
        details = {}
        if self.block_size == 1 and self.energy.incremental:
            image, residuals, evaluated, accepted = apply_serially(*work)
        else:
            applied = apply_in_blocks(*work, self.block_size)
            image, residuals, evaluated, accepted, details["rounds"] = applied
        state = state._replace(labels=canvas.crop(image), residuals=residuals, step=state.step + 1)
        now = self.info(state)
        return state, Info(now.energy, now.error, evaluated, accepted, details)

    def info(self, state: AnnealingState) -> Info:
        return Info(self.energy.total(state.residuals), self.energy.error(state.residuals))

    def _memory(self) -> int:
        if self.block_size == 1:
            return 0
        canvas, entries = self.energy.canvas, len(self.energy.stencil(len(self.problem.shape)))
        label = jax.ShapeDtypeStruct((), jnp.int32)
        for descriptor in filter(None, (term.incremental for term in self.energy.terms)):
            *sides, ndim = np.shape(descriptor.stencil(len(canvas.shape)))
            window = jax.ShapeDtypeStruct(sides, jnp.int32)
            change = flat_change.trace(descriptor, window, label, label, ndim).out_info
            entries += sum(leaf.size for leaf in jax.tree.leaves(change))
        flips = 2 if self.swaps else canvas.phases - 1
        block = self.block_size * flips * entries * _BYTES_PER_ENTRY
        return math.prod(canvas.padded) * (18 + 3 * canvas.phases) + block

    def _draw(self, key: Array, state: AnnealingState, image: Array) -> draw.Proposals:
        canvas, sites = self.energy.canvas, state.sites
        labels = state.labels.ravel() if sites is None else take(state.labels.ravel(), sites)
        if not self.interface:
            weights = jnp.ones_like(labels)
        elif sites is None:
            weights = draw.unlike_neighbours(state.labels, self.energy.periodic).ravel()
        else:
            weights = draw.unlike_neighbours_at(canvas, image, sites)
        most = len(canvas.shape) if self.interface else 1
        drawn = (draw.draw_swaps if self.swaps else draw.draw_flips)(
            key, draw.Candidates(labels, weights, canvas.phases, most), self.proposals_per_step
        )
        if self.swaps and not self.interface:
            drawn = draw.first_visits(drawn, labels.size)
        return drawn if sites is None else drawn._replace(sites=take(sites, drawn.sites))

    def _first_temperature(self, state: AnnealingState, image: Array, places: Array) -> Array:
        """From the mean size of a change in energy. It is small at a good start, which survives."""

        def cost(place: Array) -> Array:
            move = self.energy.propose_on(image, state.residuals, self.energy.footprint(place))
            return self.energy.cost(state.residuals, move.changes)

        def estimate() -> Array:
            return _HEAT * jnp.mean(jnp.abs(jax.lax.map(cost, places[:_PROBES])))

        if self.temperature is not None:
            return state.temperature
        return jax.lax.cond(state.temperature == 0, estimate, lambda: state.temperature)
