"""From a raster to phases: crop, mask, threshold, and the noise that picture files add."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._base.errors import InputError, format_shape, warn
from .._base.image import DEFAULT_MAX_PHASES, Image, Unsegmented, checked_mask
from .raster import Raster

Threshold = float | Sequence[float] | str | None
Crop = Sequence[slice | Sequence[int | None]] | None

_LUMINANCE = np.array([0.299, 0.587, 0.114], np.float32)
_SAMPLE = 1 << 22


def window_of(
    crop: Sequence[slice | Sequence[int | None]], shape: tuple[int, ...]
) -> tuple[slice, ...]:
    parts = [crop] if isinstance(crop, slice) else crop
    window = tuple(part if isinstance(part, slice) else slice(*part) for part in parts)
    if len(window) != len(shape) or not all(
        max(abs(w.start or 0), abs(w.stop or 0)) <= side and range(side)[w] and w.step in (None, 1)
        for w, side in zip(window, shape, strict=True)
    ):
        given = ",".join(f"{w.start or 0}:{'' if w.stop is None else w.stop}" for w in window)
        raise InputError(
            f"A crop has one range start:stop inside each axis of {format_shape(shape)}; "
            f"got {given}."
        )
    return window


def cropped(raster: Raster, mask: ArrayLike | None, crop: Crop) -> tuple[Raster, np.ndarray | None]:
    """The mask may fit the whole image or the crop, and a 2D one serves every slice."""
    whole, window = raster.shape, () if crop is None else window_of(crop, raster.shape)
    raster = raster._replace(pixels=raster.pixels[*window, ...])
    if mask is None:
        return raster, None
    valid = Raster(np.asarray(mask)).plain().pixels
    if valid.shape in (whole, whole[-2:]):
        valid = np.broadcast_to(valid, whole)[window]
    return raster, checked_mask(valid, raster.shape)


def segmented(
    raster: Raster, mask: np.ndarray | None, threshold: Threshold, max_phases: int, clean: bool
) -> Image:
    """With `clean`, two phases with JPEG or anti-aliasing noise are read as two phases."""
    if threshold is not None:
        return _thresholded(raster, mask, threshold)
    try:
        image = _exact(raster, mask, max_phases)
    except Unsegmented:
        if clean and (found := _two_phases(raster, mask)):
            return found
        raise
    # A few close values are labels, however thin their phases are.
    shades = len(image.values) > (2 if raster.lossy else 4) and np.ptp(1.0 * image.values) >= 64
    suspect = clean and shades and max_phases == DEFAULT_MAX_PHASES
    return (_two_phases(raster, mask) if suspect else None) or image


def grey(raster: Raster) -> np.ndarray:
    return raster.pixels @ _LUMINANCE if raster.colour else raster.pixels


def _exact(raster: Raster, mask: np.ndarray | None, max_phases: int) -> Image:
    if not raster.colour:
        return Image.from_array(raster.pixels, mask=mask, max_phases=max_phases)
    # A colour is coded as one number, in the order of red, then green, then blue.
    shifts = np.array([32, 16, 0])
    codes = (raster.pixels.astype(np.int64) << shifts).sum(-1)
    image = Image.from_array(codes, mask=mask, max_phases=max_phases)
    colours = ((image.values[:, None] >> shifts) & 0xFFFF).astype(raster.pixels.dtype)
    greys = np.all(colours == colours[:, :1])
    return Image(image.labels, colours[:, 0] if greys else colours, None, image.mask)


def _sample(pixels: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    flat = pixels.ravel() if mask is None else pixels[mask]
    sample = flat[:: len(flat) // _SAMPLE | 1].astype(float)
    if not np.isfinite(sample).all():
        raise InputError("Pixel values must be finite; found NaN or infinity. Mask them out.")
    return sample


def _otsu(sample: np.ndarray) -> float:
    """The highest value of the lower class, in the split with most variance between classes."""
    values, counts = np.unique(sample, return_counts=True)
    below, sums = np.cumsum(counts), np.cumsum(counts * (values - sample.mean()))
    return float(values[np.argmax(sums**2 / np.maximum(below * (len(sample) - below), 1))])


def _thresholded(raster: Raster, mask: np.ndarray | None, threshold: Threshold) -> Image:
    pixels = grey(raster)
    sample = _sample(pixels, mask)
    if isinstance(threshold, str) and threshold.lower() == "otsu":
        threshold = _otsu(sample)
        warn(f"Otsu's threshold is {threshold:g}: values above it become 1, and the rest 0.")
    cuts = np.atleast_1d(np.asarray(threshold))
    if cuts.dtype.kind not in "uif" or not 0 < cuts.size < 255 or not np.all(np.diff(cuts) > 0):
        raise InputError(f"A threshold is a number, rising numbers, or 'otsu'; got {threshold!r}.")
    labels = np.zeros(pixels.shape, np.uint8)
    for cut in cuts:
        labels += pixels > cut
    image = Image.from_array(labels, mask=mask, max_phases=255)
    if len(image.values) <= len(cuts):
        raise InputError(
            f"Each threshold must split the pixels, whose values run from {sample.min():g} to "
            f"{sample.max():g}; got {', '.join(f'{cut:g}' for cut in cuts)}."
        )
    return image


def _two_phases(raster: Raster, mask: np.ndarray | None) -> Image | None:
    """Two sharp modes, and between them only thin lines of pixels. A scan's modes are broad."""
    from scipy import ndimage

    pixels = grey(raster)
    sample = _sample(pixels, mask)
    upper = sample > _otsu(sample)
    if not upper.any():
        return None
    classes = [np.unique(part, return_counts=True) for part in (sample[~upper], sample[upper])]
    low, high = (values[counts.argmax()] for values, counts in classes)
    sharpness = min(counts.max() / counts.sum() for _, counts in classes)
    between = np.abs(pixels - np.float32((low + high) / 2)) < (high - low) / 4
    between &= True if mask is None else mask
    thick = ndimage.minimum_filter(between, 3, mode="constant")
    beyond = np.mean(np.abs(sample - (low + high) / 2) > 0.8 * (high - low))
    ringing = raster.lossy and between.mean() < 0.03 and sharpness > 0.03
    if thick.mean() > 0.002 or beyond > 0.01 or not (sharpness > 0.25 or ringing):
        return None
    image = Image.from_array(pixels > (low + high) / 2, mask=mask)
    values = np.array([raster.pixels[pixels == mode][0] for mode in (low, high)])
    if raster.colour and np.ptp(values, axis=1).max() < 8:
        values = values[:, 1]
    order = np.lexsort(values.reshape(2, -1).T[::-1])
    warn(
        f"The image has {sum(len(v) for v, _ in classes)} values, but looks like two phases with "
        f"JPEG or anti-aliasing noise. It is read as {values[0].tolist()} and "
        f"{values[1].tolist()}; use --threshold to decide otherwise."
    )
    return Image(order.astype(np.uint8)[image.labels], values[order], None, mask)
