"""Pair counts at every lag at once, by FFT."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .counting import is_crisp
from .lags import MaxLag, longest, per_axis


def fast_side(least: int) -> int:
    """The shortest side of at least this length on which a real FFT is fast."""
    return scipy.fft.next_fast_len(least, real=True) or least


def _wrapped_sums(fields: Array, max_lag: MaxLag, periodic: bool) -> Array:
    """Sums over x of fields[i](x) fields[j](x + r), with negative lags at the far end."""
    shape = fields.shape[1:]
    axes = tuple(range(-len(shape), 0))
    reaches = zip(shape, per_axis(max_lag, len(shape)), strict=True)
    grid = shape if periodic else tuple(fast_side(side + reach) for side, reach in reaches)
    spectra = jnp.fft.rfftn(fields.astype(float), grid, axes)
    return jnp.fft.irfftn(spectra.conj()[:, None] * spectra[None], grid, axes)


def pair_sums(fields: Array, offsets: np.ndarray, periodic: bool) -> Array:
    """The sums at some lags (..., ndim) only."""
    reach = np.abs(offsets).reshape(-1, offsets.shape[-1]).max(0)
    sums = _wrapped_sums(fields, tuple(reach.tolist()), periodic)
    places = np.ravel_multi_index(tuple(np.moveaxis(offsets, -1, 0)), sums.shape[2:], "wrap")
    return sums.reshape(*sums.shape[:2], -1)[..., places]


def pair_map(fields: Array, max_lag: MaxLag, periodic: bool) -> Array:
    """The sums at every lag, shape (i, j, 2 max_lag + 1, ...)."""
    sums = _wrapped_sums(fields, max_lag, periodic)
    grid = sums.shape[2:]
    axes = range(-len(grid), 0)
    for axis, side, reach in zip(axes, grid, per_axis(max_lag, len(grid)), strict=True):
        negative = jax.lax.slice_in_dim(sums, side - reach, side, axis=axis)
        sums = jnp.concatenate(
            [negative, jax.lax.slice_in_dim(sums, 0, reach + 1, axis=axis)], axis
        )
    return jnp.abs(jnp.round(sums)) if is_crisp(fields) else sums


def _pairs_per_axis(shape: tuple[int, ...], max_lag: MaxLag, periodic: bool) -> list[np.ndarray]:
    """How many pairs a line of each side holds at lags 0, 1, ..."""
    return [
        np.full(reach + 1, float(side)) if periodic else side - np.arange(reach + 1.0)
        for side, reach in zip(shape, per_axis(max_lag, len(shape)), strict=True)
    ]


def unmasked_map(shape: tuple[int, ...], max_lag: MaxLag, periodic: bool) -> Array:
    """`pair_map` of an image of ones, in closed form."""
    pairs = jnp.ones(())
    for line in _pairs_per_axis(shape, max_lag, periodic):
        pairs = pairs[..., None] * jnp.asarray(np.concatenate([line[:0:-1], line]), float)
    return pairs


def unmasked_shells(shape: tuple[int, ...], max_lag: MaxLag, periodic: bool) -> np.ndarray:
    """`shell_sums` of `unmasked_map`, on the host, where XLA would fold it far more slowly."""
    lines = [np.append(one[0], 2 * one[1:]) for one in _pairs_per_axis(shape, max_lag, periodic)]
    pairs = functools.reduce(np.multiply.outer, lines)
    return np.bincount(_shells(max_lag, len(shape)).ravel(), pairs.ravel())[: longest(max_lag) + 1]


def shell_sums(values: Array, max_lag: MaxLag, ndim: int) -> Array:
    """Sum the last `ndim` axes of a map over lags of equal rounded length."""
    # Opposite lags share a shell, so folding each axis first leaves 2**ndim fewer to scatter.
    for axis, reach in zip(range(-ndim, 0), per_axis(max_lag, ndim), strict=True):
        line = jnp.moveaxis(values, axis, -1)
        folded = line[..., reach:] + jnp.where(np.arange(reach + 1) > 0, line[..., reach::-1], 0)
        values = jnp.moveaxis(folded, -1, axis)
    # One partial sum per row keeps float32 accurate over the many lags of a large shell.
    rows, beyond = values.shape[-ndim], longest(max_lag) + 1
    shell = np.minimum(_shells(max_lag, ndim), beyond).reshape(rows, -1)
    bins = shell + (beyond + 1) * np.arange(rows, dtype=np.int32)[:, None]
    lead = values.shape[:-ndim]
    flat = values.reshape(-1, bins.size).T
    sums = jax.ops.segment_sum(flat, bins.ravel(), rows * (beyond + 1))
    return sums.T.reshape(*lead, rows, -1).sum(-2)[..., :-1]


def _shells(max_lag: MaxLag, ndim: int) -> np.ndarray:
    """The rounded length of each lag with no negative component."""
    lines = [np.arange(reach + 1) ** 2 for reach in per_axis(max_lag, ndim)]
    return np.rint(np.sqrt(functools.reduce(np.add.outer, lines))).astype(np.int32)
