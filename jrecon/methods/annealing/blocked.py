"""Apply proposals a block at a time, with no serial loop over them: the kernel for accelerators.

Proposals interact in two ways. One that can see a voxel of an earlier one in its block is passed
over; that depends on positions alone, so detailed balance holds. All share the residual; that is
corrected exactly, by `coupling`.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .coupling import coupled, decide
from .energy import Residuals, TrackedEnergy


def apply_in_blocks(
    energy: TrackedEnergy,
    image: Array,
    residuals: Residuals,
    places: Array,
    limits: Array,
    size: int,
) -> tuple[Array, Residuals, Array, Array, Array]:
    """As `apply_serially`, and then the rounds of all blocks together.

    The number of proposals is a multiple of the block `size`.
    """
    stencil = energy.stencil(len(energy.canvas.shape))
    number = jnp.arange(size, dtype=jnp.int32)

    def block(state: tuple[Array, Array, Residuals], proposals: tuple[Array, Array]):
        image, owners, residuals = state
        place, limit = proposals
        footprint = jax.vmap(energy.footprint)(place)
        moves = jax.vmap(lambda one: energy.propose_on(image, residuals, one))(footprint)
        wanted = limit[:, 0] > -jnp.inf
        owners = owners.at[footprint.positions].min(jnp.where(wanted, number, size)[:, None])
        seen = jax.vmap(jax.vmap(lambda one: energy.canvas.around(one, stencil)))(place)
        clear = owners[seen].min((1, 2)) >= number
        real = wanted & clear & moves.allowed.any(-1)
        changes = list(map(coupled, energy.terms, residuals, moves.changes))
        chosen, rounds = decide(jnp.where(real[:, None] & moves.allowed, limit, -jnp.inf), changes)
        residuals = tuple(term.residual_after(chosen) for term in changes)
        step = jnp.sum(moves.new - moves.old[:, None], 1, where=chosen[..., None])
        image = image.at[footprint.positions].add(step.astype(jnp.uint8))
        tally = real.sum(dtype=jnp.int32), chosen.sum(dtype=jnp.int32), rounds
        return (image, owners.at[footprint.positions].set(size), residuals), tally

    blocks = places.reshape(-1, size, *places.shape[1:]), limits.reshape(-1, size, limits.shape[1])
    start = image, jnp.full(image.shape, size, jnp.int32), residuals
    (image, _, residuals), tallies = lax.scan(block, start, blocks)
    evaluated, accepted, rounds = (tally.sum(dtype=jnp.int32) for tally in tallies)
    return image, residuals, evaluated, accepted, rounds
