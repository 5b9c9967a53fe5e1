"""Apply proposals a block at a time, with no serial loop over them: the kernel for accelerators.

Proposals interact in two ways. One that can see a voxel of an earlier one in its block is passed
over; that depends on positions alone, so detailed balance holds. All share the residual; that is
corrected exactly, by `coupling`.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.compiling import Kernel
from .coupling import DenseChanges, coupled, decide
from .energy import TrackedEnergy
from .heat import Heat, Totals, allowances, gained, imbalance, stiffness
from .proposals import Proposals
from .pull import straying


@Kernel
def apply_in_blocks(
    energy: TrackedEnergy,
    image: Array,
    totals: Totals,
    proposals: Proposals,
    heat: Heat,
    count: Array,
    size: int,
) -> tuple[Array, Totals]:
    """As `apply_serially`. The number of proposals is a multiple of the block `size`."""
    # Decisions have no derivative, and the loop would not pass one.
    energy, totals, heat = lax.stop_gradient((energy, totals, heat))
    proposals = proposals._replace(chances=allowances(proposals.chances))
    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), proposals)
    number, probing = jnp.arange(size, dtype=jnp.int32), -(-heat.probes // size)

    def block(turn: Array, state: tuple[Array, Array, Totals]) -> tuple[Array, Array, Totals]:
        """Turns below zero are probes."""
        image, owners, (residuals, surplus, typical, counts, shortfall) = state
        own = jax.tree.map(lambda x: x[lax.max(turn, ~turn)], blocks)
        places, valid, allowance, labels, gains = own
        left = count - turn * size - number
        footprint = jax.vmap(energy.footprint)(places)
        moves = jax.vmap(lambda *one: energy.propose_on(image, residuals, *one))(footprint, labels)
        wanted = valid & (left > 0) & (turn >= 0)
        owners = owners.at[footprint.positions].min(jnp.where(wanted, number, size)[:, None])
        seen = jax.vmap(jax.vmap(lambda one: energy.canvas.around(one, energy.seen)))(places)
        real = wanted & (owners[seen].min((1, 2)) >= number) & moves.allowed.any(-1)
        limits = jnp.where(real[:, None] & moves.allowed, heat.at(typical) * allowance, -jnp.inf)
        changes = list(map(coupled, energy.terms, residuals, moves.changes))
        if labels is not None:
            gain = gained(moves.old, labels[:, None], energy.phases)
            price = jnp.where(turn < 0, 0, typical * stiffness(left)[:, None])
            changes.append(DenseChanges(lambda *one: price * imbalance(*one), surplus, gain))
        if gains is not None:
            force = jnp.where(turn < 0, 0, typical)
            changes.append(
                DenseChanges(
                    lambda *one: force * straying(-one[0], one[1]), -shortfall, gains[:, None]
                )
            )
        chosen, costs, rounds = decide(limits, changes)
        after = [term.residual_after(chosen) for term in changes]
        shortfall = shortfall if gains is None else -after.pop()
        surplus = surplus if labels is None else after.pop()
        step = jnp.sum(moves.new - moves.old[:, None], 1, where=chosen[..., None])
        image = image.at[footprint.positions].add(step.astype(jnp.uint8))
        typical += jnp.where(turn < 0, jnp.mean(valid[:, None] * abs(costs)) / probing, 0)
        counts += jnp.stack([real.sum(), chosen.sum(), rounds * (turn >= 0)]).astype(jnp.int32)
        owners = owners.at[footprint.positions].set(size)
        return image, owners, Totals(tuple(after), surplus, typical, counts, shortfall)

    start = image, jnp.full(image.shape, size, jnp.int32), totals
    image, _, totals = lax.fori_loop(-probing, np.int32(len(blocks.valid)), block, start)
    return image, totals
