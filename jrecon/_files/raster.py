"""Pixels as a file holds them, and what a reader may need to be told."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError, check_choice
from .._base.image import Image

_FINEST_PRINT = 0.0254 / 1201


class Raster(NamedTuple):
    pixels: np.ndarray
    colour: bool = False
    """Whether the last axis holds red, green and blue."""
    spacing: tuple[float, ...] | None = None
    """In metres, for the last axes."""
    lossy: bool = False

    @classmethod
    def of(cls, image: Image) -> "Raster":
        return cls(image.values[image.labels], image.values.ndim == 2, image.spacing)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pixels.shape[: self.pixels.ndim - self.colour]

    def plain(self) -> "Raster":
        """Without spare axes of length one, and without colour if every pixel is grey."""
        pixels, colour, shape = self.pixels, self.colour, self.shape
        if colour and np.all(pixels == pixels[..., :1]):
            pixels, colour = pixels[..., 0], False
        spare = [axis for axis, side in enumerate(shape) if side == 1][: max(len(shape) - 2, 0)]
        sizes = [None] * len(shape) + list(self.spacing or ())
        kept = [size for axis, size in enumerate(sizes[-len(shape) :]) if axis not in spare]
        known = [float(size) for size in kept if size is not None and 0 < size < np.inf]
        spacing = tuple(known) if known and len(known) == len(kept) else None
        return Raster(pixels.squeeze(tuple(spare)), colour, spacing, self.lossy)


class Hints(NamedTuple):
    """The first three are arguments of `jrecon.read`."""

    raw_shape: Sequence[int] | None = None
    raw_type: str | None = None
    variable: str | None = None
    all_axes: bool = False
    """Whether to keep axes of length one."""


def from_channels(pixels: np.ndarray, lossy: bool = False) -> Raster:
    """Grey or colour, each with or without alpha. Alpha counts only if nothing else varies."""
    if pixels.shape[-1] in (2, 4):
        shown = pixels[..., :-1]
        flat = np.all(shown == shown[(0,) * (pixels.ndim - 1)])
        pixels = pixels[..., -1:] if flat and np.ptp(pixels[..., -1]) else shown
    colour = pixels.shape[-1] == 3
    return Raster(pixels if colour else pixels[..., 0], colour, lossy=lossy)


def unless_print(spacing: Sequence[float]) -> tuple[float, ...] | None:
    """A resolution of up to 1200 dots per inch is a default for screens or printers."""
    return tuple(spacing) if max(spacing) < _FINEST_PRINT else None


def unless_unit(spacing: Iterable[float], metres: float) -> tuple[float, ...] | None:
    """From the order (x, y, z). A spacing of exactly one is what programs write for 'unknown'."""
    sizes = [float(size) for size in spacing][::-1]
    return None if all(size == 1 for size in sizes) else tuple(size * metres for size in sizes)


def choose(candidates: Sequence[str], wanted: str | None, what: str) -> str:
    """The one array or column that is meant."""
    if wanted is not None:
        check_choice("--variable", wanted, candidates)
        return wanted
    if len(candidates) != 1:
        advice = " Name one with --variable (variable=)." if candidates else ""
        raise InputError(
            f"The file must hold one {what}; it has {', '.join(candidates) or 'none'}.{advice}"
        )
    return candidates[0]
