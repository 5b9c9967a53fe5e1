"""The terms of a target's energy, and the checks on what they are made of."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from ..descriptors.base import AbstractDescriptor, Descriptor, as_descriptor

Weights = Sequence[ArrayLike] | None


class Term(eqx.Module):
    """One part of the energy: the sum of `full_weight * (descriptor(image) - value) ** 2`."""

    descriptor: AbstractDescriptor
    value: np.ndarray
    weight: np.ndarray
    """The user's factor."""
    balance: np.ndarray
    """The descriptor's default weights for this value."""

    @classmethod
    def of(cls, descriptor: AbstractDescriptor, value: np.ndarray, weight: ArrayLike) -> "Term":
        spread = broadcast(weight, value.shape, descriptor, "weight")
        if spread.min() < 0 or spread.max() == 0:
            raise InputError(
                f"The weight of {descriptor.name} must not be negative or all zero; "
                f"it runs from {spread.min():g} to {spread.max():g}."
            )
        return cls(descriptor, value, np.asarray(weight, float), descriptor.balance(value))

    @property
    def full_weight(self) -> np.ndarray:
        return self.weight * self.balance


def bind_all(descriptors: Sequence[Descriptor], fractions: np.ndarray) -> list[AbstractDescriptor]:
    if not isinstance(descriptors, list | tuple) or not descriptors:
        raise InputError(
            "descriptors must be a list with at least one entry, such as "
            f"[jrecon.TwoPoint(max_lag=32)]; got {descriptors!r}."
        )
    return [as_descriptor(descriptor).bind(fractions) for descriptor in descriptors]


def make_terms(
    descriptors: Sequence[AbstractDescriptor], values: Sequence[np.ndarray], weights: Weights
) -> tuple[Term, ...]:
    weights = [1.0] * len(descriptors) if weights is None else weights
    if len(weights) != len(descriptors):
        raise InputError(f"Give one weight per descriptor: {len(descriptors)}, not {len(weights)}.")
    return tuple(map(Term.of, descriptors, values, weights))


def broadcast(
    array: ArrayLike, shape: tuple[int, ...], descriptor: AbstractDescriptor, role: str
) -> np.ndarray:
    try:
        spread = np.broadcast_to(np.asarray(array, float), shape)
    except ValueError:
        raise InputError(
            f"The {role} of {descriptor.name} must broadcast to shape {shape}; "
            f"got shape {np.shape(array)}."
        ) from None
    if not np.all(np.isfinite(spread)):
        raise InputError(f"The {role} of {descriptor.name} must be finite; found NaN or infinity.")
    return spread.copy()


def value_shape(descriptor: AbstractDescriptor, phases: int, ndim: int) -> tuple[int, ...]:
    """The shape of a descriptor's value, traced on an image larger than any lag."""
    shape = (2**14,) * 2 if ndim == 2 else (2**10,) * 3
    descriptor.check(shape, phases)
    tally = eqx.filter_eval_shape(
        lambda: descriptor.tally(jnp.zeros((phases, *shape), bool), None, True)
    )
    return tally.hits.shape


def blend(first: Term, second: Term, share: float, fractions: Sequence[np.ndarray]) -> Term:
    """`fractions` are those of the first term's target, of the second's, and of the blend."""
    values = [
        t.descriptor.at_fractions(t.value, old, fractions[2])
        for t, old in zip((first, second), fractions, strict=False)
    ]
    weight = (1 - share) * first.weight + share * second.weight
    return Term.of(first.descriptor, (1 - share) * values[0] + share * values[1], weight)
