"""Apply proposals one after another: the kernel for CPUs.

Four things bring it near a C loop. Each write depends on the reads before it, so XLA updates the
image in place instead of copying it. The image is packed, to stay in cache. Addresses are worked
out one turn ahead, which keeps that arithmetic out of the gathers and so vectorised. And the loop
is compiled as one function rather than dispatched operation by operation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..._base.bits import take
from ...descriptors.counting import pad_last
from .acceptance import bump, settle
from .energy import Excess, Ledger, Reach

_State = tuple[Array, Excess, Array, Reach]


def apply_serially(
    ledger: Ledger, image: Array, excess: Excess, places: Array, limits: Array
) -> tuple[Array, Excess, Array, Array]:
    """The new image and excess, and how many proposals were evaluated and accepted.

    An outcome is taken if its cost is under its limit; of several, the one furthest under.
    A limit of minus infinity marks a proposal to pass over.
    """
    needed = (ledger.canvas.label_count - 1).bit_length()
    bits = 1 << (needed - 1).bit_length()
    each = 8 // bits

    def split(positions: Array) -> tuple[Array, Array]:
        return positions >> (each.bit_length() - 1), (positions & (each - 1)) * bits

    def attempt(
        ledger: Ledger, state: _State, upcoming: tuple[Array, Array]
    ) -> tuple[_State, None]:
        packed, excess, tally, reach = state
        next_places, limit = upcoming

        def read(positions: Array) -> Array:
            byte, shift = split(positions)
            bytes_ = lax.optimization_barrier(take(packed, byte))
            return (bytes_.astype(jnp.int32) >> shift) & (2**bits - 1)

        move = ledger.propose(read, reach)
        real = (limit[0] > -jnp.inf) & move.allowed.any()
        excess, new, taken = settle(ledger, excess, move, jnp.where(move.allowed, limit, -jnp.inf))
        bytes_, shifts = split(reach.positions)
        steps = (jnp.where(taken, new - move.old, 0) << shifts).astype(jnp.uint8)
        for byte, step in zip(bytes_, steps, strict=True):
            packed = bump(packed, byte, step)
        return (packed, excess, tally + jnp.stack([real, taken]), ledger.reach(next_places)), None

    @_as_one_kernel
    def loop(ledger: Ledger, state: _State, upcoming: tuple[Array, Array]) -> tuple[Any, ...]:
        return lax.scan(functools.partial(attempt, ledger), state, upcoming)[0][:3]

    rows = pad_last(image, -(-image.size // each) * each).reshape(-1, each)
    packed = functools.reduce(jnp.bitwise_or, (rows[:, i] << (i * bits) for i in range(each)))
    start = packed, excess, jnp.zeros(2, jnp.int32), ledger.reach(places[0])
    packed, excess, (evaluated, accepted) = loop(ledger, start, (jnp.roll(places, -1, 0), limits))
    labels = (packed[:, None] >> jnp.arange(0, 8, bits, dtype=jnp.uint8)) & (2**bits - 1)
    return labels.ravel()[: image.size], excess, evaluated, accepted


def _as_one_kernel(function: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    """Ask XLA's CPU compiler to emit a function whole, as it does by itself for tiny loops.

    That compiler aborts on such a function if an argument is unused, so every argument is also
    returned. It has no scatter there either, so under `vmap` the chains take turns.
    """
    whole = jax.jit(lambda *arguments: (function(*arguments), arguments))

    @jax.custom_batching.sequential_vmap
    def marked(*arguments: Any) -> tuple[Any, ...]:
        (first, *rest), _ = whole(*arguments)
        return set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest

    return marked
