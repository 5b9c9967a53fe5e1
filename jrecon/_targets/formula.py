"""A formula for S2, sampled at the lags of descriptors."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
from .._base.tracing import is_traced, numpy_for
from ..descriptors import TwoPoint


def sample_formula(
    two_point: Callable[..., ArrayLike],
    descriptors: Sequence[TwoPoint],
    ndim: int,
    isotropic: bool,
) -> tuple[list[TwoPoint], list[np.ndarray], float]:
    """The descriptors bound to phase 1, their values, and that phase's fraction."""

    def at(lags: np.ndarray) -> np.ndarray:
        parts = [np.linalg.norm(lags, axis=-1)] if isotropic else np.moveaxis(lags, -1, 0)
        try:
            found = two_point(*(np.asarray(part, float) for part in parts))
        except jax.errors.TracerArrayConversionError as error:
            raise InputError(
                "A formula with traced numbers must use jax.numpy, not numpy."
            ) from error
        return numpy_for(found).asarray(found, float)

    fraction = at(np.zeros((1, ndim))).ravel()[0]
    if not (is_traced(fraction) or 0 < fraction < 1):
        raise InputError(
            f"S2(0) is the phase fraction, between 0 and 1; the formula gives {fraction:g}. "
            "For a normalised autocorrelation R and fraction p, use p**2 + p * (1 - p) * R."
        )
    bound, values = [], []
    for descriptor in descriptors:
        if not isinstance(descriptor, TwoPoint) or descriptor.phases not in (None, (1,)):
            raise InputError(f"A formula gives TwoPoint of phase 1 only; got {descriptor!r}.")
        lags, used = descriptor.lag_vectors(ndim)
        bound.append(dataclasses.replace(descriptor, phases=(1,)))
        values.append((at(lags) * used).sum(-1) / used.sum(-1))
    return bound, values, fraction
