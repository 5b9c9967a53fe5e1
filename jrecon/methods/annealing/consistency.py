"""Try a user's incremental descriptor on a few flips, before a chain relies on it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._base.compiling import Kernel
from ..._base.errors import InputError, format_shape
from ..._base.labels import one_hot
from ...descriptors.counting import ratio
from ...descriptors.incremental import AbstractIncrementalDescriptor, as_dense, flat_change
from ..problem import Problem

_FLIPS = 96


def check_consistency(descriptor: AbstractIncrementalDescriptor, problem: Problem) -> None:
    name, ndim = descriptor.name, len(problem.shape)
    stencil = np.asarray(descriptor.stencil(ndim))
    if stencil.dtype.kind != "i" or stencil.shape[-1:] != (ndim,):
        raise InputError(
            f"The stencil of {name} must hold signed whole numbers, with shape (..., {ndim}); got "
            f"{stencil.dtype} of shape {stencil.shape}."
        )
    reach = np.abs(stencil).reshape(-1, ndim).max(0)
    if np.any(reach >= problem.shape):
        raise InputError(
            f"The stencil of {name} must be shorter than every side; it reaches {reach.tolist()} "
            f"on shape {format_shape(problem.shape)}. Use a larger shape or, in a hierarchy, fewer "
            "levels."
        )
    shape = tuple(np.minimum(problem.shape, 2 * reach + 4).tolist())
    try:
        descriptor.check(shape, problem.phases)
    except InputError:
        shape = problem.shape
    random = np.random.default_rng(0)
    labels = random.integers(problem.phases, size=shape)
    flips = random.integers(shape, size=(_FLIPS, ndim)), random.integers(1, problem.phases, _FLIPS)
    wrong, agree = _trial.on(labels.size)(
        descriptor, labels, flips, problem.phases, problem.periodic
    )
    if not agree:
        raise InputError(
            f"On a crisp image, the `counts` of {name} must be whole numbers, and over its "
            "`trials` must equal its `tally`; they do not."
        )
    if wrong:
        borders = "wraps round" if problem.periodic else "has -1 beyond its borders"
        raise InputError(
            f"The `change` of {name} must equal the change in its `counts`, but differs for "
            f"{wrong} of {_FLIPS} flips on a random {format_shape(shape)} image that {borders}."
        )


@Kernel
def _trial(
    descriptor: AbstractIncrementalDescriptor,
    labels: np.ndarray,
    flips: tuple[np.ndarray, np.ndarray],
    phases: int,
    periodic: bool,
) -> tuple[Array, Array]:
    """The number of flips that are priced wrongly, and whether counts and tally agree."""
    image, sides = jnp.asarray(labels, jnp.int32), np.array(labels.shape)
    indicators = one_hot(image, phases)
    before = descriptor.counts(indicators, periodic)

    def is_wrong(flip: tuple[Array, Array]) -> Array:
        place, shift = flip
        reached = place + np.asarray(descriptor.stencil(image.ndim))
        window = image[*jnp.moveaxis(reached % sides, -1, 0)]
        if not periodic:
            window = jnp.where(jnp.all((reached >= 0) & (reached < sides), -1), window, -1)
        old = image[*place]
        new = (old + shift.astype(jnp.int32)) % phases
        change = as_dense(flat_change(descriptor, window, old, new, image.ndim), before.size)
        if change.size != before.size:
            raise InputError(
                f"The `change` of {descriptor.name} must have an entry for each of its "
                f"{before.size} counts; got {change.size}."
            )
        after = descriptor.counts(one_hot(image.at[*place].set(new), phases), periodic)
        return jnp.any(after.astype(jnp.int32).ravel() - before.astype(jnp.int32).ravel() != change)

    value = ratio(*descriptor.tally(indicators, None, periodic))
    own = before / descriptor.trials(labels.shape, periodic)
    return jax.lax.map(is_wrong, flips).sum(), jnp.allclose(value, own) & jnp.all(before % 1 == 0)
