"""Pair counts at every lag at once, by FFT."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.fft import next_fast_len

from .counting import is_crisp


def fast_side(least: int) -> int:
    """The shortest side of at least this length on which a real FFT is fast."""
    return next_fast_len(least, real=True) or least


def _wrapped_sums(fields: Array, max_lag: int, periodic: bool) -> Array:
    """Sums over x of fields[i](x) fields[j](x + r), with negative lags at the far end."""
    shape = fields.shape[1:]
    axes = tuple(range(-len(shape), 0))
    grid = shape if periodic else tuple(fast_side(side + max_lag) for side in shape)
    spectra = jnp.fft.rfftn(fields.astype(float), grid, axes)
    return jnp.fft.irfftn(spectra.conj()[:, None] * spectra[None], grid, axes)


def pair_sums(fields: Array, offsets: np.ndarray, periodic: bool) -> Array:
    """The sums at some lags (..., ndim) only."""
    sums = _wrapped_sums(fields, int(np.abs(offsets).max()), periodic)
    places = np.ravel_multi_index(tuple(np.moveaxis(offsets, -1, 0)), sums.shape[2:], "wrap")
    return sums.reshape(*sums.shape[:2], -1)[..., places]


def pair_map(fields: Array, max_lag: int, periodic: bool) -> Array:
    """The sums at every lag, shape (i, j, 2 max_lag + 1, ...)."""
    sums = _wrapped_sums(fields, max_lag, periodic)
    grid = sums.shape[2:]
    axes = range(-len(grid), 0)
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


def unmasked_shells(shape: tuple[int, ...], max_lag: int, periodic: bool) -> np.ndarray:
    """`shell_sums` of `unmasked_map`, on the host, where XLA would fold it far more slowly."""
    lag = np.arange(max_lag + 1)
    lines = [np.where(lag, 2.0, 1.0) * (side - lag * (not periodic)) for side in shape]
    pairs = functools.reduce(np.multiply.outer, lines)
    return np.bincount(_shells(max_lag, len(shape)).ravel(), pairs.ravel())[: max_lag + 1]


def shell_sums(values: Array, max_lag: int, ndim: int) -> Array:
    """Sum the last `ndim` axes of a map over lags of equal rounded length."""
    # Opposite lags share a shell, so folding each axis first leaves 2**ndim fewer to scatter.
    for axis in range(-ndim, 0):
        line = jnp.moveaxis(values, axis, -1)
        folded = line[..., max_lag:] + line[..., max_lag::-1] * (np.arange(max_lag + 1) > 0)
        values = jnp.moveaxis(folded, -1, axis)
    # One partial sum per row keeps float32 accurate over the many lags of a large shell.
    shell = np.minimum(_shells(max_lag, ndim), max_lag + 1).reshape(max_lag + 1, -1)
    bins = shell + (max_lag + 2) * np.arange(max_lag + 1, dtype=np.int32)[:, None]
    lead = values.shape[:-ndim]
    flat = values.reshape(-1, bins.size).T
    sums = jax.ops.segment_sum(flat, bins.ravel(), (max_lag + 1) * (max_lag + 2))
    return sums.T.reshape(*lead, max_lag + 1, -1).sum(-2)[..., :-1]


def _shells(max_lag: int, ndim: int) -> np.ndarray:
    """The rounded length of each lag with no negative component."""
    squares = functools.reduce(np.add.outer, [np.arange(max_lag + 1) ** 2] * ndim)
    return np.rint(np.sqrt(squares)).astype(np.int32)
