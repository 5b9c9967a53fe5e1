"""Move the interfaces of a sample until its fractions are exact."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from . import noise
from .problem import Problem, cuts_of
from .samplers import AbstractStart
from .smoothing import blurred
from .threshold import FREE, Cuts

_BLUR, _JITTER = 0.3, 0.05
_MOST_BLURS, _FAINTEST = 256, 1e-35
"""With these limits, depth is found up to about 150 voxels from an interface."""
_SPARE = 2
"""The depth is found for so many times the voxels that must change, since its outermost layers are
not round."""


class Trim(AbstractStart):
    """Reach the exact counts with the fewest changes, made where they smooth an interface most.

    Where the voxels on the interfaces are too few for that, the layers under them follow in turn.
    """

    cuts: Cuts
    periodic: bool = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        self.cuts = cuts_of(problem)
        self.periodic = problem.periodic

    def _can_share(self, devices: int) -> bool:
        return False

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        assert labels is not None and self.cuts.counts is not None
        jitter = _JITTER * noise.uniform(noise.words(noise.seed_of(key), labels.shape)[0])
        counts, free = (
            self.cuts.counts,
            True if self.cuts.fixed is None else self.cuts.fixed == FREE,
        )
        held = jnp.stack([jnp.sum((labels == phase) & free) for phase in range(len(counts))])
        misplaced = jnp.maximum(held - counts, 0).sum()

        def field(cut: int) -> Array:
            inside = labels == self.cuts.order[cut]
            crisp = inside.astype(jnp.float32)
            smooth = self._blurred(crisp)
            depth = self._depth(inside, jnp.abs(smooth - crisp) > 1e-3, free, misplaced)
            return jitter - 2 * crisp - smooth + jnp.where(inside, -depth, depth)

        return self.cuts(field)

    def _blurred(self, field: Array) -> Array:
        return blurred(field[None], _BLUR, self.periodic)[0]

    def _depth(self, inside: Array, surface: Array, free: Any, misplaced: Array) -> Array:
        """A measure that is 0 on the `surface`, and grows with the distance from it.

        The surface is blurred until it reaches enough `free` voxels on both of its sides.
        """

        def too_few(state: tuple[Array, Array]) -> Array:
            reached, sides = state[1] > _FAINTEST, (inside & free, ~inside & free)
            lacking = (
                jnp.sum(reached & side) < jnp.minimum(_SPARE * misplaced, side.sum())
                for side in sides
            )
            return jnp.stack(list(lacking)).any() & (state[0] < _MOST_BLURS)

        first = jnp.int32(0), surface.astype(jnp.float32)
        nearness = lax.while_loop(too_few, lambda x: (x[0] + 1, self._blurred(x[1])), first)[1]
        return jnp.where(surface, 0, -jnp.log(nearness + _FAINTEST))
