"""Three ways from a wanted correlation to a non-negative spectrum.

Each takes the binary autocorrelation R_I as a centred table, and returns the spectrum of a
Gaussian field of unit variance on the half grid of `rfftn`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from ..._base.compiling import Kernel
from ...descriptors.spectral import fast_side
from .relation import binary_correlation, gaussian_correlation

_FIT_ITERATIONS = 60
_FIT_STIFFNESS = 0.05
_FIT_RELAXATION = 1.6
_TILT_ITERATIONS = 16
_UPDATE_ITERATIONS = 20
_UPDATE_EXPONENT = 1.3
_UPDATE_TOLERANCE = 1e-3


def wrap(table: Array, grid: tuple[int, ...]) -> Array:
    """Lay a centred table on a periodic grid with lag zero first, cropped or padded with zeros."""
    for axis, side in enumerate(grid):
        middle = table.shape[axis] // 2
        behind, ahead = min(middle, (side - 1) // 2), min(middle, side // 2)
        gap = (*table.shape[:axis], side - behind - ahead - 1, *table.shape[axis + 1 :])
        parts = [
            lax.slice_in_dim(table, middle, middle + ahead + 1, axis=axis),
            jnp.zeros(gap, table.dtype),
            lax.slice_in_dim(table, middle - behind, middle, axis=axis),
        ]
        table = jnp.concatenate(parts, axis)
    return table


def _power(correlation: Array) -> Array:
    return jnp.fft.rfftn(correlation).real


def _multiplicity(grid: tuple[int, ...]) -> np.ndarray:
    """How many modes of the full grid each index of the last half axis stands for."""
    return np.where(np.arange(grid[-1] // 2 + 1) * 2 % grid[-1], 2, 1).astype(np.float32)


def unit_variance(spectrum: Array, grid: tuple[int, ...]) -> Array:
    return spectrum * (float(math.prod(grid)) / jnp.sum(spectrum * _multiplicity(grid)))


@Kernel
def clipped(binary: Array, fraction: Array, grid: tuple[int, ...]) -> Array:
    """Set the negative part of the spectrum to zero (Feng, section 3.3)."""
    gaussian = wrap(gaussian_correlation(binary, fraction), grid)
    return unit_variance(jnp.maximum(_power(gaussian), 0), grid)


@Kernel
def iterated(binary: Array, fraction: Array, grid: tuple[int, ...]) -> Array:
    """Scale the spectrum by wanted over obtained binary spectrum, as in Feng's section 5.1.

    Stops when the error of equation 26 is small or has stopped falling.
    """
    wanted = jnp.maximum(_power(wrap(binary.astype(float), grid)), 0)

    def update(state: tuple[Array, ...]) -> tuple[Array, ...]:
        spectrum, _, error, count = state
        obtained = _power(binary_correlation(jnp.fft.irfftn(spectrum, grid), fraction))
        gain = wanted / jnp.maximum(obtained, 1e-6)
        spectrum = unit_variance(spectrum * gain**_UPDATE_EXPONENT, grid)
        miss = jnp.linalg.norm(obtained - wanted) / jnp.linalg.norm(wanted)
        return spectrum, error, miss, count + 1

    def improving(state: tuple[Array, ...]) -> Array:
        _, before, error, count = state
        return (count < _UPDATE_ITERATIONS) & (error <= before) & (error > _UPDATE_TOLERANCE)

    unknown = jnp.asarray(jnp.inf, wanted.dtype)
    start = unit_variance(wanted, grid), unknown, unknown, jnp.int32(0)
    return lax.while_loop(improving, update, start)[0]


@Kernel
def fitted(binary: Array, fraction: Array, grid: tuple[int, ...]) -> Array:
    """The non-negative spectrum nearest to the correlation, with most weight on short lags.

    Clipping keeps the positive half of the noise in a measured spectrum. That adds white noise
    to the field, and so surface to the sample. This fit holds the short lags where they are.

    It is solved on a grid a few times the longest lag. The field is white noise convolved with
    a short kernel, and that kernel gives a non-negative spectrum on any larger grid.
    """
    spans = [fast_side(max(n // 2 * (8 if len(grid) == 2 else 3), 16)) for n in binary.shape]
    pairs = zip(grid, spans, strict=True)
    small = tuple(side if side <= 1.25 * span else span for side, span in pairs)
    wanted = wrap(gaussian_correlation(binary, fraction), small)
    spectrum = _hold_first_lags(_fit(wanted, fraction), wanted)
    if small != grid:
        kernel = jnp.fft.irfftn(jnp.sqrt(spectrum), small)
        for axis, (side, length) in enumerate(zip(small, grid, strict=True)):
            front, back = jnp.split(kernel, [side // 2], axis)
            gap = jnp.zeros((*kernel.shape[:axis], length - side, *kernel.shape[axis + 1 :]))
            kernel = jnp.concatenate([front, gap.astype(kernel.dtype), back], axis)
        spectrum = jnp.abs(jnp.fft.rfftn(kernel)) ** 2
    return unit_variance(spectrum, grid)


def _fit(wanted: Array, fraction: Array) -> Array:
    """Weighted least squares by ADMM: the weights act on lags and the bound on frequencies."""
    grid = wanted.shape
    square = jnp.zeros((), wanted.dtype)
    for side in grid:
        lag = jnp.arange(side, dtype=wanted.dtype)
        square = square[..., None] + jnp.minimum(lag, side - lag) ** 2
    # The slope of equation 23 makes this an error in S2. Dividing by the volume within each
    # distance gives every octave of lags the same say.
    rho = jnp.clip(wanted, 0, 0.9999)
    slope2 = jnp.exp(2 * ndtri(fraction) ** 2 * rho / (1 + rho)) / (1 - rho**2)
    weight = slope2 / jnp.maximum(square, 1) ** (len(grid) / 2)
    pull = jnp.where(square == 0, 1, weight / (weight + _FIT_STIFFNESS))

    # In Douglas-Rachford form: reflect in the bound, then move towards the wanted values.
    def iterate(_: Array, free: Array) -> Array:
        reflected = jnp.fft.irfftn(jnp.abs(free), grid)
        moved = _power(reflected + pull * (wanted - reflected))
        return free + _FIT_RELAXATION * (moved - jnp.maximum(free, 0))

    return jnp.maximum(lax.fori_loop(0, _FIT_ITERATIONS, iterate, _power(wanted)), 0)


def _hold_first_lags(spectrum: Array, wanted: Array) -> Array:
    """Tilt the spectrum until lag 1 along each axis, and so the surface area, is as wanted.

    The tilt exp(-sum of tilt[a] (1 - cos k[a])) is the least change in relative entropy that does
    so. Newton's method finds it.
    """
    grid = wanted.shape
    drops = 1 - wanted[tuple(np.eye(len(grid), dtype=int))]
    waves = [
        1 - np.cos(2 * np.pi * np.arange(n) / side)
        for n, side in zip(spectrum.shape, grid, strict=True)
    ]
    mesh = jnp.meshgrid(*(jnp.asarray(wave, spectrum.dtype) for wave in waves), indexing="ij")
    features = jnp.stack(mesh).reshape(len(grid), -1)
    mass = (spectrum * _multiplicity(grid)).ravel()

    def newton(_: Array, tilt: Array) -> Array:
        share = mass * jnp.exp(-tilt @ features)
        weighted = features * (share / share.sum())
        mean = weighted.sum(-1)
        curvature = weighted @ features.T - jnp.outer(mean, mean)
        step = jnp.linalg.solve(curvature + 1e-9 * jnp.eye(len(grid)), mean - drops)
        return jnp.clip(
            tilt + step / jnp.maximum(1, jnp.abs(step).max() / (1 + tilt.clip(0).max())), -4, 1e3
        )

    with jax.default_matmul_precision("highest"):
        tilt = lax.fori_loop(0, _TILT_ITERATIONS, newton, jnp.zeros_like(drops))
        return spectrum * jnp.exp(-tilt @ features).reshape(spectrum.shape)


SPECTRA = {"fit": fitted, "clip": clipped, "iterative": iterated}
