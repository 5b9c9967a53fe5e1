"""One annealing chain, as pure `init` and `step` functions.

They are written for NumPy and `jax.numpy` alike. Outside a trace, only the loop over proposals is
compiled, and cores share the slabs.
"""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.threads import cores
from ..._base.tracing import array_module
from ...descriptors.incremental import flat_change
from .. import noise
from ..problem import Problem
from ..samplers import AbstractChain
from ..stopping import Info, Stopping
from ..threshold import FREE, with_fixed
from .blocked import apply_in_blocks
from .candidates import candidates, unlike_neighbours
from .canvas import Canvas, crop, paint
from .energy import Residuals, TrackedEnergy
from .heat import CLOSING, Heat, Totals
from .proposals import DRAWS, Proposals, first_visits
from .pull import Pull
from .serial import apply_serially
from .slabs import Part, Slabs

_PROBES = 64
_BYTES_PER_ENTRY = 64
"""Of a change, in the blocked kernel."""
_HEAT = np.float32(0.01)
"""The first temperature over the typical change in energy. Hotter starts only cost time."""


class AnnealingState(NamedTuple):
    labels: Array
    residuals: Residuals
    secret: Array
    """Of its key."""
    step: Array
    temperature: Array
    """What the schedule multiplies. If it is to be estimated, it is zero until then."""


class AnnealingChain(AbstractChain):
    _eager: ClassVar[bool] = True
    problem: Problem
    stopping: Stopping
    energy: TrackedEnergy
    cooling: np.ndarray
    """The schedule at each step."""
    temperature: np.ndarray | None
    """None to estimate it, at the first step that follows the schedule."""
    slabs: Slabs
    sides: tuple[int, ...] = eqx.field(static=True)
    """Of the canvas that a piece is painted on."""
    free: tuple[int, ...] = eqx.field(static=True)
    """For each part, the voxels that may change."""
    proposals: tuple[int, ...] = eqx.field(static=True)
    """For each part, in one step."""
    moves: str = eqx.field(static=True)
    interface: bool = eqx.field(static=True)
    block_size: int = eqx.field(static=True)

    @property
    def visited(self) -> float:
        return sum(self.free) / self.problem.size

    @property
    def _serial(self) -> bool:
        return self.block_size == 1 and self.energy.incremental

    def init(self, key: Array, labels: Array | None = None) -> AnnealingState:
        assert labels is not None, "a start stage comes before the chain"
        xp = array_module()
        start = with_fixed(xp.asarray(labels), self.problem.fixed)
        temperature = xp.asarray(0 if self.temperature is None else self.temperature, np.float32)
        residuals, step = self.energy.recount(start), xp.zeros((), np.int32)
        return AnnealingState(start, residuals, noise.secret_of(key), step, temperature)

    def step(
        self,
        state: AnnealingState,
        temperature: float | Array | None = None,
        pull: Pull | None = None,
    ) -> tuple[AnnealingState, Info]:
        """A `pull` needs balanced flips."""
        xp = array_module()
        state = jax.tree.map(xp.asarray, state)
        estimating, relative = temperature is None and self.temperature is None, np.float32(0)
        if temperature is None:
            cooling = xp.asarray(self.cooling)[xp.minimum(state.step, len(self.cooling) - 1)]
            temperature = state.temperature * cooling
            if estimating:
                relative = xp.where(state.temperature == 0, _HEAT * cooling, relative)
        probes = _PROBES if estimating or self.moves == "balanced" else 0
        heat = Heat(xp.asarray(temperature, np.float32), xp.asarray(relative), probes)
        labels, totals = self.slabs.sweep(
            lambda piece, part: self._anneal(piece, part, state, heat, pull),
            state.labels,
            batched=not self._serial,
        )
        pairs = zip(state.residuals, totals.residuals, strict=True)
        residuals = tuple(before + changes.sum(0, before.dtype) for before, changes in pairs)
        first = state.temperature
        if estimating:
            first = xp.where(first == 0, _HEAT * totals.typical[np.argmax(self.free)], first)
        state = AnnealingState(labels, residuals, state.secret, state.step + np.int32(1), first)
        evaluated, accepted, rounds = totals.counts.sum(0, np.int32)
        now, details = self.info(state), {} if self._serial else {"rounds": rounds}
        return state, Info(now.energy, now.error, evaluated, accepted, details)

    def info(self, state: AnnealingState) -> Info:
        residuals = tuple(map(array_module().asarray, state.residuals))
        return Info(self.energy.total(residuals), self.energy.error(residuals))

    def _anneal(
        self, piece: Any, part: Part, state: AnnealingState, heat: Heat, pull: Pull | None
    ) -> tuple[Any, Totals]:
        """One step of one part: its new planes, and what it has changed."""
        xp, problem, halo = array_module(), self.problem, self.slabs.halo
        if halo and not problem.periodic:
            plane = _along_planes(part.first - halo + np.arange(len(piece)), piece)
            piece = xp.where((plane >= 0) & (plane < problem.shape[0]), piece, problem.phases)
        image = paint(piece, self.sides, problem.phases)
        own = slice(halo, halo + self.slabs.thickness)
        count = xp.asarray(self.proposals, np.int32)[part.number]
        secret = noise.derived(state.secret, state.step, part.number)
        shares = np.maximum(self.free, 1) / sum(self.free)
        share = xp.asarray([shares, 1 / shares], np.float32)[:, part.number]
        totals = Totals.zero(state.residuals, problem.phases)
        drawn = self._draw(secret, image, self._movable(piece[own], part), count)
        if pull is not None:
            plane, *rest = (drawn.sites[:, 0] // self.energy.canvas.strides).astype(np.int32).T
            old = image[plane, *rest]
            places = [plane + part.first - halo, *rest]
            gains, shortfall = pull.for_part(places, old, drawn.labels, *share)
            # The close of a step is left to bring the fractions back.
            gains *= (np.arange(len(gains)) < count - CLOSING)[:, None]
            drawn, totals = drawn._replace(gains=gains), totals._replace(shortfall=shortfall)
        work = (
            self.energy.for_part(state.residuals, *share),
            image.ravel(),
            totals,
            drawn,
            heat._replace(probes=np.int32(min(heat.probes, -(-max(self.proposals) // 8)))),
            count,
        )
        if self._serial:
            made, totals = apply_serially(*work)
        else:
            applied = apply_in_blocks.on(image.size)(*work, self.block_size)
            made, totals = jax.tree.map(xp.asarray, applied)
        made = crop(made.reshape(self.sides)[own], piece[own].shape)
        if self.moves != "balanced":
            return made, totals
        # In the rare case that the fractions did not come back, the step is undone.
        kept = ~totals.surplus.any()
        residuals = tuple(change * kept for change in totals.residuals)
        counts = totals.counts * xp.stack([True, kept, True])
        return xp.where(kept, made, piece[own]), totals._replace(residuals=residuals, counts=counts)

    def _movable(self, labels: Any, part: Part) -> Any:
        """Which voxels of a part's planes may change; None for all."""
        xp, fixed, masks = array_module(), self.problem.fixed, []
        planes = np.arange(len(labels))
        if len(set(np.diff(self.slabs.edges))) > 1:
            masks.append(xp.broadcast_to(_along_planes(planes, labels) < part.planes, labels.shape))
        if fixed is not None:
            masks.append(xp.take(fixed, part.first + planes, 0, mode="clip") == FREE)
        if self.energy.constraint is not None:
            masks.append(self.energy.constraint.movable(labels))
        return math.prod(masks[1:], start=masks[0]) if masks else None

    def _draw(self, secret: Any, image: Any, movable: Any, count: Any) -> Proposals:
        phases, first, planes = self.problem.phases, self.slabs.halo, self.slabs.thickness
        labels, canvas = image[first : first + planes], Canvas.of(self.sides)
        weights, most = array_module().ones_like(labels), 1
        if self.interface:
            margin = None if self.problem.periodic else phases
            weights = unlike_neighbours(image, first, planes, margin)
            most = min(image.ndim, (2**31 - 1) // labels.size)
        if movable is not None:
            weights *= paint(movable, labels.shape, False)
        pool = candidates(labels, weights, phases, most)
        drawn = DRAWS[self.moves](secret, pool, max(self.proposals), count)
        if self.moves == "swap" and not self.interface:
            drawn = first_visits(drawn, labels.size)
        return drawn._replace(sites=canvas.locate(drawn.sites + first * image[0].size))

    def _prepare(self, pulled: int = 0) -> None:
        """For a pull on so many properties."""
        if not self._serial:
            return
        image, phases = np.zeros(math.prod(self.sides), np.uint8), self.problem.phases
        one, cold = np.int32(1), Heat(np.float32(0), np.float32(0), np.int32(0))
        pool = candidates(image[:1], image[:1], phases, 1)
        drawn = DRAWS[self.moves](np.zeros(2, np.uint32), pool, 1, one)
        drawn = drawn._replace(sites=self.energy.canvas.locate(drawn.sites))
        totals = Totals.zero(tuple(term.wanted for term in self.energy.terms), phases)
        if pulled:
            drawn = drawn._replace(gains=np.zeros((1, pulled), np.float32))
            totals = totals._replace(shortfall=np.zeros(pulled, np.float32))
        apply_serially(self.energy, image, totals, drawn, cold, one)

    def _can_share(self, devices: int) -> bool:
        return self.slabs.can_share(devices)

    def _memory(self) -> int:
        if self.block_size == 1:
            pieces = min(self.slabs.count, cores()) * math.prod(self.sides)
            return 4 * self.problem.size + pieces * (10 + 3 * self.problem.phases)
        ndim, phases, entries = len(self.sides), self.problem.phases, self.energy.seen.shape[1]
        label = jax.ShapeDtypeStruct((), jnp.int32)
        for descriptor in filter(None, (term.incremental for term in self.energy.terms)):
            window = jax.ShapeDtypeStruct(np.shape(descriptor.stencil(ndim))[:-1], jnp.int32)
            change = flat_change.trace(descriptor, window, label, label, ndim).out_info
            entries += sum(leaf.size for leaf in jax.tree.leaves(change))
        flips = {"swap": 2, "flip": phases - 1, "balanced": 1}[self.moves]
        block = self.block_size * flips * entries * _BYTES_PER_ENTRY
        return self.slabs.count * (math.prod(self.sides) * (18 + 3 * phases) + block)


def _along_planes(values: Any, image: Any) -> Any:
    return values.reshape(-1, *(1,) * (image.ndim - 1))
