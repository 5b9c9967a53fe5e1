"""Apply proposals one after another: the kernel for CPUs.

Four things bring it near a C loop. Each write depends on the reads before it, so XLA updates the
image in place instead of copying it. The image is packed, to stay in cache. Addresses are worked
out one turn ahead, which keeps that arithmetic out of the gathers and so vectorised. And the loop
is compiled as one function rather than dispatched operation by operation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.bits import pack, pad_last, take, unpack
from ..._base.compiling import Kernel, size_class
from ..._base.one_kernel import as_one_kernel
from ..._base.threads import fetched
from ..._base.tracing import is_tracing
from .acceptance import accept_or_reject, bump, entry
from .energy import Footprint, TrackedEnergy
from .heat import Heat, Totals, allowances, gained, imbalance, stiffness
from .proposals import Proposals
from .pull import straying

_CALL = 2**15
_FEWEST_BYTES = 2**20


def apply_serially(
    energy: TrackedEnergy, image: Any, totals: Totals, proposals: Proposals, heat: Heat, count: Any
) -> tuple[Any, Totals]:
    """The flat image and the totals after the first `count` proposals.

    Outside a trace, the image is padded to one of a few sizes and the proposals come `_CALL` at a
    time. So one compiled kernel serves all levels and most shapes.
    """
    bits = _bits(energy)
    each = 8 // bits
    rows = pad_last(image, -(-image.size // each) * each).reshape(-1, each)
    packed = pack(rows, -1, bits, jnp.uint8)
    if is_tracing():
        packed, totals = _apply(energy, packed, totals, proposals, heat, count)
        return unpack(packed, bits).ravel()[: image.size], totals
    packed = pad_last(packed, size_class(len(packed), _FEWEST_BYTES))
    loop = _apply.as_inner_loop()
    for first in range(0, count, _CALL):
        some = jax.tree.map(lambda x, first=first: _filled(x[first : first + _CALL]), proposals)
        packed, totals = loop(energy, packed, totals, some, heat, np.int32(count - first))
        heat = heat._replace(probes=np.int32(0))
    packed, totals = fetched((packed, totals))
    return unpack(packed[: len(rows)], bits).ravel()[: image.size], totals


def _bits(energy: TrackedEnergy) -> int:
    needed = (energy.phases - energy.periodic).bit_length()
    return 1 << (needed - 1).bit_length()


def _filled(rows: np.ndarray) -> np.ndarray:
    filled = np.zeros((_CALL, *rows.shape[1:]), rows.dtype)
    filled[: len(rows)] = rows
    return filled


@Kernel
def _apply(
    energy: TrackedEnergy,
    packed: Array,
    totals: Totals,
    proposals: Proposals,
    heat: Heat,
    left: Array,
) -> tuple[Array, Totals]:
    """`left` proposals remain in the step, and these are the next."""
    proposals = proposals._replace(chances=allowances(proposals.chances))
    first = energy.footprint(entry(proposals.sites, jnp.maximum(heat.probes - 1, 0)))
    # Decisions have no derivative, and the loop would not pass one.
    return _loop(*lax.stop_gradient((energy, (packed, totals, first), proposals, heat, left)))


@as_one_kernel
def _loop(
    energy: TrackedEnergy,
    start: tuple[Array, Totals, Footprint],
    proposals: Proposals,
    heat: Heat,
    left: Array,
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

        def read(positions: Array) -> Array:
            byte, shift = split(positions)
            bytes_ = lax.optimization_barrier(take(packed, byte))
            return (bytes_.astype(jnp.int32) >> shift) & (2**bits - 1)

        move, limit = energy.propose(read, footprint, label), heat.at(typical) * allowance
        if label is not None:
            gain = gained(move.old[0], label, energy.phases)
            limit -= typical * stiffness(left - number) * imbalance(surplus, gain)
        if gains is not None:
            limit -= typical * straying(shortfall, gains)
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

    return lax.fori_loop(-heat.probes, jnp.minimum(left, len(proposals.valid)), attempt, start)[:2]
