"""Volume fractions: the one-point correlation."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Shaped

from .base import AbstractDescriptor, AbstractIncremental, AbstractPerPhase, Slice, Tally, as_phases
from .counting import count


class VolumeFraction(AbstractPerPhase, AbstractIncremental):
    """The fraction of each of `phases` (default: all), shape (phases,)."""

    phases: tuple[int, ...] | None = eqx.field(default=None, static=True, converter=as_phases)

    @property
    def name(self) -> str:
        return "volume-fraction"

    def tally(self, indicators: Array, mask: Array | None, periodic: bool) -> Tally:
        if mask is None:
            trials = jnp.asarray(self.trials(indicators.shape[1:], periodic))
        else:
            trials = count(mask[None])[0]
        return Tally(count(self.select(indicators)), trials)

    def from_slices(
        self, measured: Sequence[Slice], fractions: np.ndarray
    ) -> tuple[AbstractDescriptor, np.ndarray]:
        return self, fractions[np.array(self.phases)]

    def stencil(self, ndim: int) -> np.ndarray:
        return np.zeros((1, ndim), int)

    def change(self, window: Array, old: Array, new: Array, ndim: int) -> Array:
        return self.member(new) - self.member(old)

    def trials(self, shape: tuple[int, ...], periodic: bool) -> np.ndarray:
        return np.array(float(math.prod(shape)))


def volume_fraction(
    indicator: Shaped[ArrayLike, "*shape"], *, mask: Bool[ArrayLike, "*shape"] | None = None
) -> Float[Array, ""]:
    """The share of the unmasked pixels that lie in the phase."""
    return VolumeFraction().of_one(indicator, False, mask)
