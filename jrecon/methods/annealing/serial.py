"""Apply proposals one after another: the kernel for CPUs.

Four things bring it near a C loop. Each write depends on the reads before it, so XLA updates the
image in place instead of copying it. The image is packed, to stay in cache. Addresses are worked
out one turn ahead, which keeps that arithmetic out of the gathers and so vectorised. And the loop
is compiled as one function rather than dispatched operation by operation.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ..._base.bits import pack, pad_last, take, unpack
from .acceptance import accept_or_reject, bump
from .energy import Footprint, Residuals, TrackedEnergy
from .one_kernel import as_one_kernel

_State = tuple[Array, Residuals, Array, Footprint]


def apply_serially(
    energy: TrackedEnergy, image: Array, residuals: Residuals, places: Array, limits: Array
) -> tuple[Array, Residuals, Array, Array]:
    """The new image and residuals, and how many proposals were evaluated and accepted.

    An outcome is taken if its cost is under its limit; of several, the one furthest under.
    A limit of minus infinity marks a proposal to pass over.
    """
    needed = (energy.canvas.label_count - 1).bit_length()
    bits = 1 << (needed - 1).bit_length()
    each = 8 // bits

    def split(positions: Array) -> tuple[Array, Array]:
        return positions >> (each.bit_length() - 1), (positions & (each - 1)) * bits

    def attempt(
        energy: TrackedEnergy, state: _State, upcoming: tuple[Array, Array]
    ) -> tuple[_State, None]:
        packed, residuals, tally, footprint = state
        next_places, limit = upcoming

        def read(positions: Array) -> Array:
            byte, shift = split(positions)
            bytes_ = lax.optimization_barrier(take(packed, byte))
            return (bytes_.astype(jnp.int32) >> shift) & (2**bits - 1)

        move = energy.propose(read, footprint)
        real = (limit[0] > -jnp.inf) & move.allowed.any()
        residuals, new, taken = accept_or_reject(
            energy, residuals, move, jnp.where(move.allowed, limit, -jnp.inf)
        )
        bytes_, shifts = split(footprint.positions)
        steps = (jnp.where(taken, new - move.old, 0) << shifts).astype(jnp.uint8)
        for byte, step in zip(bytes_, steps, strict=True):
            packed = bump(packed, byte, step)
        return (
            packed,
            residuals,
            tally + jnp.stack([real, taken]),
            energy.footprint(next_places),
        ), None

    @as_one_kernel
    def loop(
        energy: TrackedEnergy, state: _State, upcoming: tuple[Array, Array]
    ) -> tuple[Any, ...]:
        return lax.scan(functools.partial(attempt, energy), state, upcoming)[0][:3]

    rows = pad_last(image, -(-image.size // each) * each).reshape(-1, each)
    packed = pack(rows, -1, bits, jnp.uint8)
    start = packed, residuals, jnp.zeros(2, jnp.int32), energy.footprint(places[0])
    packed, residuals, (evaluated, accepted) = loop(
        energy, start, (jnp.roll(places, -1, 0), limits)
    )
    return unpack(packed, bits).ravel()[: image.size], residuals, evaluated, accepted
