"""What a sampler is built for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._base.errors import InputError
from .._base.tracing import array_module, numpy_for
from .._targets.target import Target
from .threshold import FREE, Cuts


class Problem(eqx.Module):
    """A checked request for samples, as a method's `make_sampler` gets it. It is a pytree.

    Args:
        target: what to match, with as many axes as the samples.
        shape: the sides of a sample.
        periodic: whether samples wrap round at their borders.
        fixed: None, or the label of each voxel that must not change, and -1 elsewhere.
        started: whether the sampler will be handed an image to begin from.
        pores: the labels of the phases that are connected and conduct, if the user has named them.

    Attributes:
        counts: voxels per phase: each within one voxel of its fraction, and together all of them.
        fixed_counts: fixed voxels per phase.
        free: the number of voxels that are not fixed.
    """

    target: Target
    shape: tuple[int, ...] = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    fixed: np.ndarray | None
    started: bool = eqx.field(static=True)
    pores: tuple[int, ...] = eqx.field(static=True)
    counts: np.ndarray
    fixed_counts: np.ndarray
    free: int = eqx.field(static=True)

    def __init__(
        self,
        target: Target,
        shape: Sequence[int],
        *,
        periodic: bool = True,
        fixed: np.ndarray | None = None,
        started: bool = False,
        pores: Sequence[int] = (),
    ) -> None:
        self.target, self.shape, self.fixed = target, tuple(shape), fixed
        self.periodic, self.started, self.pores = bool(periodic), started, tuple(pores)
        self.counts = _largest_remainders(target.fractions, self.size)
        held = np.zeros(0, int) if fixed is None else fixed[fixed != FREE]
        self.fixed_counts = np.bincount(held, minlength=self.phases)
        self.free = self.size - held.size

    @property
    def size(self) -> int:
        """The number of voxels of a sample."""
        return math.prod(self.shape)

    @property
    def phases(self) -> int:
        """Their number."""
        return len(self.target.fractions)

    def replace(self, **changes: Any) -> Problem:
        """Another problem, for a method that hands work on to others.

        Args:
            changes: new values for any of the constructor's arguments.
        """
        names = "target", "shape", "periodic", "fixed", "started", "pores"
        return Problem(**{name: getattr(self, name) for name in names} | changes)

    def round(self, scores: ArrayLike) -> Array:
        """Labels with exactly the target's `counts`, and with the fixed voxels in place.

        Each phase, the rarest first, takes the voxels where it most outbids the phases left.

        Args:
            scores: of each phase at each voxel, shape (phases, *shape), such as probabilities.
        """
        scores = jnp.asarray(scores, jnp.float32)
        if scores.shape != (self.phases, *self.shape):
            raise InputError(
                f"scores must have shape {(self.phases, *self.shape)}, with the phases first; got "
                f"{scores.shape}."
            )
        return jnp.asarray(highest_bids(self, array_module().asarray(scores)))


def porosity_of(problem: Problem) -> float:
    return float(problem.counts[list(problem.pores)].sum() / problem.size)


def highest_bids(problem: Problem, scores: Any) -> Any:
    """`Problem.round`, unchecked, and in NumPy outside a trace."""
    xp, cuts = array_module(), cuts_of(problem)
    ranked = [scores[phase] for phase in xp.asarray(cuts.order)]
    return cuts(lambda k: xp.stack(ranked[k + 1 :]).max(0) - ranked[k])


def cuts_of(problem: Problem, order: Sequence[int] | None = None) -> Cuts:
    """Cuts at the exact counts, in this order of the phases or else the rarest first."""
    xp = numpy_for(problem.target.fractions)
    ranked = xp.argsort(problem.target.fractions, stable=True) if order is None else order
    free = problem.counts - problem.fixed_counts
    return Cuts(xp.asarray(ranked, np.uint8), free.astype(np.int32), problem.fixed)


def _largest_remainders(fractions: np.ndarray, size: int) -> np.ndarray:
    xp = numpy_for(fractions)
    exact = fractions * size
    counts = xp.floor(exact).astype(int)
    # In single precision the floors may miss by more than one for each phase.
    each, extra = xp.divmod(size - counts.sum(), len(counts))
    rank = xp.argsort(xp.argsort(counts - exact, stable=True))
    return counts + each + xp.where(rank < extra, 1, 0)
