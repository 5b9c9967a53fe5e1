"""Find out whether a descriptor has a gradient, before a method relies on it."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .._base.compiling import Kernel
from .._base.errors import JreconWarning
from .._base.tracing import usual_promotion
from .base import AbstractDescriptor


@usual_promotion
def why_no_gradient(
    descriptor: AbstractDescriptor, shape: tuple[int, ...], phases: int
) -> str | None:
    """None if it has one. JAX marks a value that no input can move as a symbolic zero."""
    moved = []

    @jax.custom_jvp
    def watched(value: Array) -> Array:
        return value

    def note(values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        moved.append(not isinstance(tangents[0], SymbolicZero))
        return values[0], tangents[0]

    watched.defjvp(note, symbolic_zeros=True)

    def total(indicators: Array) -> Array:
        return watched(descriptor.tally(indicators, None, True).hits.astype(float)).sum()

    descriptor.check(shape, phases)
    blank = jax.ShapeDtypeStruct((phases, *shape), jnp.float32)
    try:
        with warnings.catch_warnings(action="ignore", category=JreconWarning):
            jax.eval_shape(jax.grad(total), blank)
    except (ValueError, NotImplementedError) as error:
        # A descriptor that fails without a gradient too raises here.
        jax.eval_shape(total, blank)
        return f"JAX says: {str(error.__cause__ or error).splitlines()[0].rstrip('.')}"
    return None if any(moved) else "it thresholds, so no small change of a probability moves it"


def is_mostly_nan(
    descriptor: AbstractDescriptor, shape: tuple[int, ...], phases: int, periodic: bool
) -> bool:
    """Whether its gradient at random probabilities fails to be finite at most voxels."""
    odds = np.random.default_rng(0).random((phases, *shape), np.float32) + np.float32(0.1)
    return bool(_undefined_share.on(odds[0].size)(descriptor, odds / odds.sum(0), periodic) > 0.5)


@Kernel
def _undefined_share(descriptor: AbstractDescriptor, shares: np.ndarray, periodic: bool) -> Array:
    slope = jax.grad(lambda shares: descriptor(shares, periodic=periodic).sum())(shares)
    return jnp.mean(~jnp.isfinite(slope).all(0))
