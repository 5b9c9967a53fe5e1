"""Apply proposals one after another: the kernel for CPUs.

Four things bring it near a C loop. Each write depends on the reads before it, so XLA updates the
image in place instead of copying it. The image is packed, to stay in cache. Addresses are worked
out one turn ahead, which keeps that arithmetic out of the gathers and so vectorised. And the loop
is compiled as one function rather than dispatched operation by operation.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._base.bits import bump, entry, pack, pad_to_multiple, take, unpack
from ..._base.one_kernel import as_one_kernel
from .acceptance import Ledger, accept_or_reject
from .energy import Footprint, TrackedEnergy
from .heat import Heat, Totals, allowances, gained, imbalance, imbalance_price, settled_labels
from .proposals import Proposals
from .pull import shortfall_cost


def apply_serially(
    energy: TrackedEnergy, image: Any, totals: Totals, proposals: Proposals, heat: Heat, count: Any
) -> tuple[Array, Totals]:
    """The flat image and the totals after the first `count` proposals."""
    bits = _bits(energy)
    each = 8 // bits
    # Beyond a periodic canvas, the label of the margin may not fit these bits. It is never read.
    rows = pad_to_multiple(image & (2**bits - 1), each).reshape(-1, each)
    proposals = proposals._replace(chances=allowances(proposals.chances))
    heat = heat._replace(probes=jnp.int32(0) if heat.probes is None else heat.probes)
    first = energy.footprint(entry(proposals.sites, jnp.maximum(heat.probes - 1, 0)))
    totals = totals._replace(residuals=tuple(map(Ledger.of, energy.terms, totals.residuals)))
    start = pack(rows, -1, bits, jnp.uint8), totals, first
    # Decisions have no derivative, and the loop would not pass one.
    packed, totals = _loop(*lax.stop_gradient((energy, start, proposals, heat, count)))
    totals = totals._replace(residuals=tuple(ledger.counts for ledger in totals.residuals))
    made = unpack(packed, bits).ravel()[: image.size]
    return jnp.where(image == energy.phases, image, made), totals


def _bits(energy: TrackedEnergy) -> int:
    needed = (energy.phases - energy.periodic).bit_length()
    return 1 << (needed - 1).bit_length()


@as_one_kernel
def _loop(
    energy: TrackedEnergy,
    start: tuple[Array, Totals, Footprint],
    proposals: Proposals,
    heat: Heat,
    count: Array,
) -> tuple[Any, ...]:
    bits = _bits(energy)
    each = 8 // bits

    def split(positions: Array) -> tuple[Array, Array]:
        return positions >> (each.bit_length() - 1), (positions & (each - 1)) * bits

    def attempt(turn: Array, state: tuple[Array, Totals, Footprint]) -> Any:
        """Turns below zero are probes."""
        packed, (residuals, surplus, typical, counts, shortfall), footprint = state
        number, following = (lax.max(one, ~one) for one in (turn, turn + 1))
        _, valid, allowance, label, gains = jax.tree.map(lambda x: entry(x, number), proposals)
        label = None if label is None else settled_labels(label, surplus)

        def read(positions: Array) -> Array:
            byte, shift = split(positions)
            bytes_ = lax.optimization_barrier(take(packed, byte))
            return (bytes_.astype(jnp.int32) >> shift) & (2**bits - 1)

        move, limit = energy.propose(read, footprint, label), heat.at(typical) * allowance
        if label is not None:
            gain = gained(move.old[0], label, energy.phases)
            price = imbalance_price(count - number, energy.phases)
            limit -= typical * price * imbalance(surplus, gain)
        if gains is not None:
            limit -= typical * shortfall_cost(shortfall, gains)
        wanted = move.allowed & valid & (turn >= 0)
        residuals, new, taken, size = accept_or_reject(
            energy, residuals, move, jnp.where(wanted, limit, -jnp.inf), turn < 0
        )
        bytes_, shifts = split(footprint.positions)
        steps = (jnp.where(taken, new - move.old, 0) << shifts).astype(jnp.uint8)
        for byte, step in zip(bytes_, steps, strict=True):
            packed = bump(packed, byte, step)
        if label is not None:
            surplus += taken * gained(move.old[0], label, energy.phases)
        if gains is not None:
            shortfall -= taken * gains
        typical += jnp.where(valid & (turn < 0), size / heat.probes, 0)
        counts += jnp.stack([wanted.any(), taken, False])
        upcoming = energy.footprint(entry(proposals.sites, following))
        return packed, Totals(residuals, surplus, typical, counts, shortfall), upcoming

    return lax.fori_loop(-heat.probes, count, attempt, start)[:2]
