"""Slow, obvious definitions to test against."""

import numpy as np


def shifted(image, lag, periodic, fill=False):
    """image(x + lag), and `fill` beyond the border."""
    moved = np.roll(image, [-step for step in lag], range(image.ndim))
    if not periodic:
        for index, step, side in zip(np.indices(image.shape), lag, image.shape, strict=True):
            moved = np.where((index + step >= 0) & (index + step < side), moved, fill)
    return moved


def figure_tally(fields, lags, periodic, mask=None):
    """Hits and trials for `fields[k]` being true at x + lags[k] for all k."""
    mask = np.ones(fields[0].shape, bool) if mask is None else mask
    fits = np.all([shifted(mask, lag, periodic) for lag in lags], 0)
    hits = np.all([shifted(f, lag, periodic) for f, lag in zip(fields, lags, strict=True)], 0)
    return np.sum(hits & fits), np.sum(fits)


def pair_tally(first, second, lag, periodic, mask=None):
    return figure_tally([first, second], [[0] * first.ndim, lag], periodic, mask)


def divide(hits, trials):
    return hits / trials if trials else np.nan


def random_labels(shape, phases, seed, block=1):
    """Random labels, constant over blocks of the given side."""
    labels = np.random.default_rng(seed).integers(0, phases, shape, np.uint8)
    return labels[np.ix_(*(np.arange(side) // block for side in shape))]


def coarsen(labels):
    """Halve each side. A block that is not all of one label becomes gray, which is 2."""
    blocks = np.reshape(labels, [length for side in labels.shape for length in (side // 2, 2)])
    within = tuple(range(1, blocks.ndim, 2))
    return np.where(blocks.min(within) == blocks.max(within), blocks.min(within), 2)
