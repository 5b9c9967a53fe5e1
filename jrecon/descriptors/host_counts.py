"""The counts of a crisp image in NumPy, a few planes at a time on every core.

That needs no compiling, and little memory. A voxel that is masked or beyond the border has the
label `UNKNOWN`.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._base.threads import on_all_cores
from . import lags
from .spectral import fast_side

UNKNOWN = 255
_PAIR_VOXELS = 2**22
_PATTERN_VOXELS = 2**18
"""At a time, so that the work stays in the cache."""


def _by_blocks(
    count: Callable[[np.ndarray, tuple[int, ...]], np.ndarray],
    labels: np.ndarray,
    offsets: np.ndarray,
    periodic: bool,
    voxels: int,
) -> np.ndarray:
    """The sum of `count` over blocks of the image. It gets each block's shape too.

    A block is padded to hold all `offsets` (n, ndim) from its voxels.
    """
    before, after = np.maximum(-offsets.min(0), 0), np.maximum(offsets.max(0), 0)
    widths = [(0, 0), *zip(before[1:].tolist(), after[1:].tolist(), strict=True)]
    thickness = max(voxels // labels[0].size, 1)

    def one(first: int) -> np.ndarray:
        end = min(first + thickness, len(labels))
        planes = np.arange(first - before[0], end + after[0])
        block = labels.take(planes, 0, mode="wrap")
        if periodic:
            block = np.pad(block, widths, "wrap")
        else:
            block[(planes < 0) | (planes >= len(labels))] = UNKNOWN
            block = np.pad(block, widths, constant_values=UNKNOWN)
        return count(block, (end - first, *labels.shape[1:]))

    return np.sum(on_all_cores(one, range(0, len(labels), thickness)), 0)


def _window(block: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return block[tuple(map(slice, corner, corner + shape))]


def pair_counts(
    labels: np.ndarray, phases: Sequence[int], offsets: np.ndarray, periodic: bool
) -> np.ndarray:
    """As `counting.pair_counts`, of some phases with each other. Eight voxels go in a byte."""
    flat = offsets.reshape(-1, labels.ndim).astype(np.int64)
    corner = np.maximum(-flat.min(0), 0)

    def count(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        first = np.full((shape[0], *block.shape[1:]), UNKNOWN, np.uint8)
        _window(first, 0 * corner, shape)[...] = _window(block, corner, shape)
        length = -(-first.size // 64) * 8
        heads = np.zeros((len(phases), 1, length), np.uint8)
        heads[:, 0, : -(-first.size // 8)] = [np.packbits(first == phase) for phase in phases]
        tails = np.pad(block.ravel(), (0, first[0].size + 72), constant_values=UNKNOWN)
        tails = np.equal.outer(np.array(phases, np.uint8), tails)
        from_bit = functools.cache(lambda bit: np.packbits(tails[:, bit:], -1))
        counts = []
        for byte, bit in zip(*np.divmod((flat + corner) @ block.strides, 8), strict=True):
            both = heads & from_bit(bit)[:, byte : byte + length]
            counts.append(np.bitwise_count(both.view(np.uint64)).sum(-1, np.int64))
        return np.stack(counts, -1)

    voxels = max(_PAIR_VOXELS, math.prod(labels.shape[1:]) * int(np.ptp(flat[:, 0])) // 2)
    counts = _by_blocks(count, labels, flat, periodic, voxels)
    return counts.reshape(len(phases), len(phases), *offsets.shape[:-1])


def pair_map(
    labels: np.ndarray, phases: Sequence[int], max_lag: lags.MaxLag, periodic: bool
) -> np.ndarray:
    """As `spectral.pair_map`."""
    reach, axes = lags.per_axis(max_lag, labels.ndim), tuple(range(-labels.ndim, 0))
    grid = labels.shape if periodic else tuple(map(fast_side, np.add(labels.shape, reach).tolist()))
    spectra = np.fft.rfftn(np.equal.outer(phases, labels).astype(float), grid, axes)
    window = np.ix_(*(np.arange(-lag, lag + 1) for lag in reach))
    sums = [[np.fft.irfftn(a.conj() * b, grid, axes)[window] for b in spectra] for a in spectra]
    return np.rint(sums).astype(np.int64)


def pattern_counts(
    labels: np.ndarray, phases: Sequence[int], corners: np.ndarray, periodic: bool
) -> np.ndarray:
    """Histograms (phases, sets, patterns) of the bits at `corners` (sets, bits, ndim), all >= 0."""
    bins = 2 ** corners.shape[1]

    def count(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        counts = np.empty((len(phases), len(corners), bins), np.int64)
        # In the flat block a lag is one shift. Places in its padding are cut off at the end.
        grid, ends = (shape[0], *block.shape[1:]), (0, block[0].size)
        size, unknown = math.prod(grid), np.pad(block.ravel() == UNKNOWN, ends)
        for row, phase in enumerate(phases):
            marks = np.pad(block.ravel() == phase, ends).astype(np.min_scalar_type(-2 * bins))
            # An unknown voxel is -1, which makes the number of its pattern negative.
            marks -= unknown
            for place, shifts in enumerate(corners @ block.strides):
                codes = np.zeros(size, marks.dtype)
                for shift in shifts[::-1]:
                    codes += codes
                    codes |= marks[shift : shift + size]
                codes = np.maximum(_window(codes.reshape(grid), 0 * corners[0, 0], shape), -1)
                counts[row, place] = np.bincount(codes.ravel() + 1, minlength=bins + 1)[1:]
        return counts

    return _by_blocks(count, labels, corners.reshape(-1, labels.ndim), periodic, _PATTERN_VOXELS)
