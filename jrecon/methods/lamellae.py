"""A start for materials of one period, such as block copolymers and eutectics.

Annealing gets such layers right only over a few periods. Here noise is filtered to that period and
saturated, again and again, as in Swift and Hohenberg's model, so that long lamellae grow.
"""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from .._base.compiling import Kernel
from .._targets.target import Target, values_of
from ..descriptors import TwoPoint, lags
from . import noise
from .gaussian.fourier import irfftn, rfftn
from .problem import Problem, cuts_of
from .samplers import AbstractStart
from .threshold import Cuts

_ROUNDS = {2: 150, 3: 60}
_BAND = 0.25
"""Of the filter, over its wavenumber."""
_PERIODS = np.geomspace(2.5, 16, 120)
_DECAYS = np.geomspace(0.1, 10, 30)
"""In periods."""
_LEAST_DECAY = 0.8
_MOST_MISFIT = 0.1


def period_of(target: Target) -> float | None:
    """That of a two-phase target whose S2 rings like layers in all directions; else None."""
    along_axes = (one for one in values_of(target, TwoPoint) if one[0].directions == "axes")
    descriptor, value = next(along_axes, (None, np.empty(0)))
    if descriptor is None or len(target.fractions) != 2 or descriptor.phases is None:
        return None
    share, longest = target.fractions[descriptor.phases[0]], lags.shortest(descriptor.max_lag)
    curve = (value[0, 0, :, 1 : longest + 1].mean(0) - share**2) / (share - share**2)
    periods = np.arange(1, longest + 1) / _PERIODS[:, None, None]
    waves = scipy.special.j0(2 * np.pi * periods) if target.ndim == 2 else np.sinc(2 * periods)
    misfits = ((waves * np.exp(-periods / _DECAYS[:, None]) - curve) ** 2).sum(-1)
    period, decay = np.unravel_index(misfits.argmin(), misfits.shape)
    rings = _DECAYS[decay] >= _LEAST_DECAY and 2 * _PERIODS[period] <= longest
    return float(_PERIODS[period]) if rings and misfits.min() < _MOST_MISFIT else None


class Lamellae(AbstractStart):
    _eager: ClassVar[bool] = True
    period: np.ndarray
    bias: np.ndarray
    """Far from equal fractions, it turns the layers into rows of disks."""
    cuts: Cuts
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, problem: Problem, period: float) -> None:
        self.cuts, self.shape = cuts_of(problem, (0, 1)), problem.shape
        self.period = np.array(period, np.float32)
        self.bias = np.array(scipy.special.ndtri(problem.target.fractions[1]), np.float32)

    def _memory(self) -> int:
        return 24 * math.prod(self.shape)

    def _can_share(self, devices: int) -> bool:
        return True

    def sample(self, key: Array, labels: Array | None = None) -> Array:
        grown = _grown.on(math.prod(self.shape))
        return self.cuts(lambda cut: grown(key, self.period, self.bias, self.shape))


@Kernel
def _grown(key: Array, period: Array, bias: Array, shape: tuple[int, ...]) -> Array:
    frequencies = [*map(np.fft.fftfreq, shape[:-1]), np.fft.rfftfreq(shape[-1])]
    squares = (jnp.asarray(line**2, jnp.float32) for line in np.ix_(*frequencies))
    ring = jnp.exp(-0.5 * ((jnp.sqrt(sum(squares)) * period - 1) / _BAND) ** 2)

    def sharpen(_: Array, field: Array) -> Array:
        field = irfftn(ring * rfftn(jnp.tanh(field + bias)), shape)
        return field / field.std()

    return lax.fori_loop(
        0, _ROUNDS[len(shape)], sharpen, noise.normal(noise.bit_pairs(key, shape)[0])
    )
