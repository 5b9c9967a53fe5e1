"""A formula for S2, sampled at the lags of descriptors."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError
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
        return np.asarray(two_point(*(np.asarray(part, float) for part in parts)), float)

    fraction = float(at(np.zeros((1, ndim))).ravel()[0])
    if not 0 < fraction < 1:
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
        values.append(np.sum(at(lags) * used, -1) / used.sum(-1))
    return bound, values, fraction
