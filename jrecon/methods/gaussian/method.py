"""Samples as cuts of Gaussian fields drawn by spectral decomposition (Feng, section 4)."""

import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._base.errors import check_choice
from ...descriptors import TwoPoint
from ...descriptors.base import AbstractDescriptor
from ...descriptors.spectral import fast_side
from .. import noise
from ..base import AbstractMethod, AbstractStage, Plan, Problem
from ..threshold import Cuts
from .model import build_model, reach
from .spectrum import SPECTRA


class Gaussian(AbstractMethod):
    """Threshold a Gaussian field whose correlation gives the target's S2. One FFT per sample.

    It uses the target's fractions and two-point descriptors, and nothing else.

    Args:
        spectrum: how the spectrum is made non-negative. "fit" keeps short lags, and so the
            surface area. "clip" zeroes its negative part, as Feng et al. do; on a measured
            target that roughens the surface. "iterative" is the update that they compare with.
        exact_fraction: move each threshold so that fractions are exact to one voxel. Otherwise
            they fluctuate from sample to sample.
    """

    name: ClassVar[str] = "gaussian"
    spectrum: str = eqx.field(default="fit", static=True, kw_only=True)
    exact_fraction: bool = eqx.field(default=True, static=True, kw_only=True)

    def __check_init__(self) -> None:
        check_choice("spectrum", self.spectrum, SPECTRA)

    def default_descriptors(self, max_lag: int) -> list[AbstractDescriptor]:
        # The fit rounds off the step where the table ends, so it ends a little further out.
        return [TwoPoint(max_lag + min(max_lag // 4, 8), directions="map")]

    def memory(self, shape: tuple[int, ...], phases: int) -> int:
        return math.prod(shape) * (16 + 6 * (phases - 2) + 12 * (self.spectrum == "iterative"))

    def plan(self, problem: Problem, started: bool) -> list[Plan]:
        model = build_model(problem.target)
        grid = problem.shape
        if not problem.periodic:
            grid = tuple(fast_side(side + reach(problem.target)) for side in grid)
        spectrum = SPECTRA[self.spectrum]
        amplitudes = tuple(
            _amplitude(spectrum(correlation.astype(np.float32), np.float32(fraction), grid), grid)
            for correlation, fraction in model.fields
        )
        cuts = Cuts.of(problem, model.order, model.levels, self.exact_fraction)
        return [Plan(GaussianStage(amplitudes, cuts, grid, problem.shape))]


class GaussianStage(AbstractStage):
    amplitudes: tuple[Array, ...]
    """One per cut, or one that all cuts share."""
    cuts: Cuts
    grid: tuple[int, ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def init(self, key: Array, previous: Array | None) -> Array:
        window = tuple(slice(side) for side in self.shape)
        fields = [
            gaussian_field(jax.random.fold_in(key, index), amplitude, self.grid)[window]
            for index, amplitude in enumerate(self.amplitudes)
        ]
        return self.cuts(lambda cut: fields[min(cut, len(fields) - 1)])


@functools.partial(jax.jit, static_argnums=1, donate_argnums=0)
def _amplitude(spectrum: Array, grid: tuple[int, ...]) -> Array:
    return jnp.sqrt(spectrum * (math.prod(grid) / 2)).astype(jnp.float32)


def gaussian_field(key: Array, amplitude: Array, grid: tuple[int, ...]) -> Array:
    """A periodic field whose Fourier modes have independent parts of deviation `amplitude`."""
    # The first and, on an even side, the last column hold both k and -k. Those pairs draw the same
    # numbers, conjugated, since some FFT libraries need their input to be Hermitian.
    columns = amplitude.shape[-1]
    row = np.arange(math.prod(grid[:-1]), dtype=np.uint32).reshape(grid[:-1])
    mirror = np.roll(np.flip(row), 1, tuple(range(row.ndim)))[..., None]
    row, column = row[..., None], np.arange(columns, dtype=np.uint32)
    paired = column * 2 % grid[-1] == 0
    counters = jnp.where(paired, np.minimum(row, mirror), row) * columns + column
    real, imaginary = (noise.normal(bits) * amplitude for bits in noise.bits_at(key, counters))
    real *= jnp.where(paired, np.sqrt(1 + (row == mirror), dtype=np.float32), 1)
    imaginary *= jnp.where(paired, np.sign(mirror.astype(int) - row).astype(np.float32), 1)
    return jnp.fft.irfftn(lax.complex(real, imaginary), grid)
