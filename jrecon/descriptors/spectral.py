"""Pair counts at every lag at once, by FFT."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from .counting import is_crisp


def fast_side(least: int) -> int:
    """The shortest side of at least this length on which a real FFT is fast."""
    return next_fast_len(least, real=True) or least


def pair_map(fields: Array, max_lag: int, periodic: bool) -> Array:
    """Sums over x of fields[i](x) fields[j](x + r), shape (i, j, 2 max_lag + 1, ...)."""
    shape = fields.shape[1:]
    axes = tuple(range(-len(shape), 0))
    grid = shape if periodic else tuple(fast_side(side + max_lag) for side in shape)
    spectra = jnp.fft.rfftn(fields.astype(float), grid, axes)
    sums = jnp.fft.irfftn(spectra.conj()[:, None] * spectra[None], grid, axes)
    for axis, side in zip(axes, grid, strict=True):
        negative = jax.lax.slice_in_dim(sums, side - max_lag, side, axis=axis)
        sums = jnp.concatenate(
            [negative, jax.lax.slice_in_dim(sums, 0, max_lag + 1, axis=axis)], axis
        )
    return jnp.abs(jnp.round(sums)) if is_crisp(fields) else sums


def unmasked_map(shape: tuple[int, ...], max_lag: int, periodic: bool) -> Array:
    """`pair_map` of an image of ones, in closed form."""
    lag = np.abs(np.arange(-max_lag, max_lag + 1)) * (not periodic)
    pairs = jnp.ones(())
    for side in shape:
        pairs = pairs[..., None] * jnp.asarray(side - lag, float)
    return pairs


def shell_sums(values: Array, max_lag: int, ndim: int) -> Array:
    """Sum the last `ndim` axes of a map over lags of equal rounded length."""
    # Opposite lags share a shell, so folding each axis first leaves 2**ndim fewer to scatter.
    squares = jnp.zeros((), jnp.int32)
    lag = jnp.arange(max_lag + 1, dtype=jnp.int32)
    for axis in range(-ndim, 0):
        line = jnp.moveaxis(values, axis, 0)
        folded = line[max_lag:].at[1:].add(line[:max_lag][::-1])
        values = jnp.moveaxis(folded, 0, axis)
        squares = squares[..., None] + lag**2
    shell = jnp.round(jnp.sqrt(squares)).astype(jnp.int32).reshape(max_lag + 1, -1)
    rows = values.reshape(*values.shape[:-ndim], *shell.shape)
    # One partial sum per row keeps float32 accurate over the many lags of a large shell.
    sums = jnp.zeros((*rows.shape[:-1], max_lag + 1), values.dtype)
    return sums.at[..., lag[:, None], shell].add(rows, mode="drop").sum(-2)
