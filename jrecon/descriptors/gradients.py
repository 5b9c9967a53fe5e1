"""Find out whether a descriptor has a gradient, without running it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .base import AbstractDescriptor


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
    try:
        jax.eval_shape(jax.grad(total), jax.ShapeDtypeStruct((phases, *shape), jnp.float32))
    except (ValueError, NotImplementedError) as error:
        return f"JAX says: {str(error).splitlines()[0].rstrip('.')}"
    return None if any(moved) else "it thresholds, so no small change of a probability moves it"
