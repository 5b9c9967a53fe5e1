"""The counts of a crisp image in NumPy, a few planes at a time on every core.

That needs no compiling, and little memory. A voxel that is masked or beyond the border has the
label `UNKNOWN`.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.bits import pad_last
from .._base.labels import UNKNOWN
from .._base.threads import on_all_cores
from . import lags
from .spectral import fast_side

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


class _Packed:
    """A block as flat bits, in which a lag is one shift. Arrays have a row for each mark."""

    def __init__(self, marks: np.ndarray, corner: np.ndarray, shape: tuple[int, ...]) -> None:
        """`marks` are padded, and the block's own voxels begin at `corner`."""
        first = np.zeros((len(marks), shape[0], *marks.shape[2:]), bool)
        first[:, *map(slice, shape)] = marks[:, *map(slice, corner, corner + shape)]
        self._bytes = -(-first[0].size // 64) * 8
        self.own = pad_last(np.packbits(first.reshape(len(marks), -1), -1), self._bytes)
        flat = pad_last(marks.reshape(len(marks), -1), marks[0].size + marks[0, 0].size + 72)
        self._from_bit = functools.cache(lambda bit: np.packbits(flat[:, bit:], -1))
        self._corner, self._strides = corner, np.cumprod([1, *marks.shape[:1:-1]])[::-1]

    def at(self, offset: np.ndarray) -> np.ndarray:
        byte, bit = divmod(int((self._corner + offset) @ self._strides), 8)
        return self._from_bit(bit)[:, byte : byte + self._bytes]


def _set_bits(rows: np.ndarray) -> np.ndarray:
    return np.bitwise_count(rows.view(np.uint64)).sum(-1, np.int64)


def _by_packed_blocks(
    count: Callable[..., Any],
    labels: np.ndarray,
    phases: Sequence[int],
    offsets: np.ndarray,
    periodic: bool,
) -> np.ndarray:
    """`count` gets a block's phases, and a function that packs what is known to be outside each."""
    flat = offsets.reshape(-1, labels.ndim).astype(np.int64)
    corner = np.maximum(-flat.min(0), 0)

    def packed(block: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        inside = np.equal.outer(np.array(phases, np.uint8), block)
        return count(
            _Packed(inside, corner, shape),
            lambda: _Packed(~inside & (block != UNKNOWN), corner, shape),
        )

    voxels = max(_PAIR_VOXELS, math.prod(labels.shape[1:]) * int(np.ptp(flat[:, 0])) // 2)
    return _by_blocks(packed, labels, flat, periodic, voxels)


def pair_counts(
    labels: np.ndarray, phases: Sequence[int], offsets: np.ndarray, periodic: bool
) -> np.ndarray:
    """As `counting.pair_counts`, of some phases with each other."""

    def count(inside: _Packed, _: Any) -> np.ndarray:
        flat = offsets.reshape(-1, labels.ndim)
        return np.stack([_set_bits(inside.own[:, None] & inside.at(lag)) for lag in flat], -1)

    counts = _by_packed_blocks(count, labels, phases, offsets, periodic)
    return counts.reshape(len(phases), len(phases), *offsets.shape[:-1])


def run_counts(
    labels: np.ndarray, phases: Sequence[int], lines: np.ndarray, periodic: bool, chords: bool
) -> np.ndarray:
    """Per phase, line and lag r: the x with x..x + r in the phase.

    For `chords`: those with x and x + r outside it, and all between them inside.
    """

    def count(inside: _Packed, outside: Callable[[], _Packed]) -> np.ndarray:
        ends, counts = outside() if chords else inside, []
        for line in lines:
            run = ends.own
            counts.append([_set_bits(run)])
            for lag in line[1:]:
                counts[-1].append(_set_bits(run & ends.at(lag)))
                run = run & inside.at(lag)
        return np.moveaxis(np.array(counts), -1, 0)

    return _by_packed_blocks(count, labels, phases, lines, periodic)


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
