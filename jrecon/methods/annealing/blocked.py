"""Apply proposals a block at a time, with no serial loop over them: the kernel for accelerators.

Proposals interact in two ways. One that can see a voxel of an earlier one in its block is passed
over; that depends on positions alone, so detailed balance holds. All share the residual; that is
corrected exactly, through the Gram matrix of their changes.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .energy import Residuals, TrackedEnergy


def apply_in_blocks(
    energy: TrackedEnergy,
    image: Array,
    residuals: Residuals,
    places: Array,
    limits: Array,
    size: int,
) -> tuple[Array, Residuals, Array, Array]:
    """As `apply_serially`. The number of proposals is a multiple of the block `size`."""
    stencil = energy.stencil(len(energy.canvas.shape))
    weight = jnp.concatenate([term.weight for term in energy.terms])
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
        margin = jnp.where(
            real[:, None] & moves.allowed, limit - energy.cost(residuals, moves.changes), -jnp.inf
        )
        chosen = decide(margin, jnp.concatenate(moves.changes, -1).astype(jnp.float32), weight)
        residuals = tuple(
            x + jnp.sum(change, (0, 1), dtype=x.dtype, where=chosen[..., None])
            for x, change in zip(residuals, moves.changes, strict=True)
        )
        step = jnp.sum(moves.new - moves.old[:, None], 1, where=chosen[..., None])
        image = image.at[footprint.positions].add(step.astype(jnp.uint8))
        tally = real.sum(dtype=jnp.int32), chosen.sum(dtype=jnp.int32)
        return (image, owners.at[footprint.positions].set(size), residuals), tally

    blocks = places.reshape(-1, size, *places.shape[1:]), limits.reshape(-1, size, limits.shape[1])
    start = image, jnp.full(image.shape, size, jnp.int32), residuals
    (image, _, residuals), (evaluated, accepted) = lax.scan(block, start, blocks)
    return image, residuals, evaluated.sum(dtype=jnp.int32), accepted.sum(dtype=jnp.int32)


def decide(margin: Array, change: Array, weight: Array) -> Array:
    """Which outcomes (proposals, outcomes) would be taken if the proposals came in turn.

    Each decision depends on earlier ones alone. So deciding all at once, again and again, settles
    at least one more each round and ends on the serial answer.
    """
    size, outcomes = margin.shape
    flat = change.reshape(size * outcomes, -1)
    proposal = jnp.arange(size * outcomes) // outcomes
    gram = jnp.matmul(2 * flat * weight, flat.T, precision="highest")
    coupling = jnp.where(proposal[:, None] > proposal, gram, 0)

    def revise(state: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, _ = state
        left = margin - jnp.sum(coupling, -1, where=chosen.ravel()).reshape(margin.shape)
        revised = (left >= 0) & (jnp.arange(outcomes) == left.argmax(-1, keepdims=True))
        return revised, jnp.any(revised != chosen)

    start = jnp.zeros(margin.shape, bool), jnp.array(True)
    return lax.while_loop(lambda state: state[1], revise, start)[0]
